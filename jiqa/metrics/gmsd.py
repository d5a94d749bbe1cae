"""Gradient magnitude similarity deviation (Xue, Zhang, Mou and Bovik, 2014)."""

from jaxtyping import Array, ArrayLike

from jiqa.metrics.planes import grey, per_image
from jiqa.metrics.similarity import PREWITT, gradient_magnitude, similarity
from jiqa.ops.filters import box_reduce
from jiqa.ops.guarded import root


def gmsd(image: ArrayLike, reference: ArrayLike, *, round_grey: bool = True) -> Array:
    """The standard deviation of `gmsd_map`: 0 for equal images, and higher for worse. `round_grey` is as in `ssim`."""
    return per_image(_gmsd, [image, reference], "gmsd", round_grey=round_grey)


def gmsd_map(image: ArrayLike, reference: ArrayLike) -> Array:
    """The similarity of gradient magnitudes, at half the size: 1 where they agree."""
    return per_image(_map, [image, reference], "gmsd", round_grey=True)


def _map(image: Array, reference: Array, round_grey: bool) -> Array:
    g1, g2 = (gradient_magnitude(box_reduce(grey(x, round_grey), 2, "constant"), PREWITT) for x in (image, reference))
    return similarity(g1, g2, 170)


def _gmsd(image: Array, reference: Array, round_grey: bool) -> Array:
    return root((1 - _map(image, reference, round_grey)).var(ddof=1))
