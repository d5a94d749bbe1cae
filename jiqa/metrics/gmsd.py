"""Gradient magnitude similarity deviation (Xue, Zhang, Mou and Bovik, 2014)."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jiqa.metrics.planes import grey, per_image, reduced_mask
from jiqa.metrics.similarity import similarity
from jiqa.ops.colour import Luma
from jiqa.ops.cpu.fusion import fusion_barrier
from jiqa.ops.filters import box_reduce, pad_planes, shifts
from jiqa.ops.guarded import root


def gmsd(
    image: ArrayLike,
    reference: ArrayLike,
    *,
    round_grey: bool = True,
    data_range: float | None = None,
    luma: Luma = False,
    border: int = 0,
    mask: ArrayLike | None = None,
) -> Array:
    """Gradient magnitude similarity deviation: the standard deviation of `gmsd_map`.

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.
        reference: The original, of the same shape.
        round_grey: Round the grey of colour images to whole values, as MATLAB does. Turn it off for a smooth loss.
        data_range: The value of white, if the type does not imply it.
        luma: Compare only the studio-range Y of BT.601; "rounded" takes it in whole levels.
        border: Pixels to leave out on each side.
        mask: `[height, width]` or `[..., height, width]`, true at the places that count.

    Returns:
        `[...]`: 0 for equal images, and higher for worse.

    Examples:
        >>> reference = np.random.default_rng(0).random((32, 32, 3), np.float32)
        >>> round(float(jiqa.metrics.gmsd(reference / 2, reference)), 2)
        0.05
    """
    return per_image(_gmsd, [image, reference], "gmsd", data_range, luma, border, mask, round_grey=round_grey)


def gmsd_map(image: ArrayLike, reference: ArrayLike, *, data_range: float | None = None) -> Array:
    """The similarity of the gradient magnitudes: 1 where they agree.

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.
        reference: The original, of the same shape.
        data_range: The value of white, if the type does not imply it.

    Returns:
        `[..., height / 2, width / 2]`, rounded up.

    Examples:
        >>> reference = np.random.default_rng(0).random((32, 32, 3), np.float32)
        >>> jiqa.metrics.gmsd_map(reference / 2, reference).shape
        (16, 16)
    """
    return per_image(_map, [image, reference], "gmsd", data_range, round_grey=True)


def gradient_similarity(x: Array, y: Array) -> Array:
    """The similarity at each place where a 3x3 window fits."""
    return similarity(_prewitt(x), _prewitt(y), 170 * 3**2)  # the authors divide each gradient by 3


def _prewitt(plane: Array) -> Array:
    """The gradient's magnitude. Taken straight from the neighbours, it compiles to one loop."""
    top, middle, bottom = (shifts(row, 3, -1) for row in shifts(plane, 3, -2))
    down = sum(above - below for above, below in zip(top, bottom, strict=True))
    across = sum(left - right for left, _, right in (top, middle, bottom))
    return root(jnp.square(down) + jnp.square(across))


def _map(image: Array, reference: Array, round_grey: bool) -> Array:
    halved = (box_reduce(grey(x, round_grey), 2, "constant") for x in (image, reference))
    return gradient_similarity(*(fusion_barrier(pad_planes(x, (1, 1), (1, 1), "constant")) for x in halved))


def _gmsd(image: Array, reference: Array, round_grey: bool, mask: Array | None = None) -> Array:
    local = 1 - _map(image, reference, round_grey)
    if (shares := reduced_mask(mask, 2)) is None:
        return root(local.var(ddof=1))
    squares = (local - jnp.average(local, weights=shares)) ** 2
    return root((shares * squares).sum() / jnp.maximum(shares.sum() - 1, 1))
