"""Gradient magnitude similarity deviation (Xue, Zhang, Mou and Bovik, 2014)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jiqa.metrics.metric import LocalMetric, Patch, Planes
from jiqa.metrics.similarity import similarity
from jiqa.metrics.tiling import Moments
from jiqa.metrics.whole import per_image
from jiqa.ops.colour import Luma
from jiqa.ops.filters import shifts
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
    return per_image(GMSD(round_grey), [image, reference], data_range, luma, border, mask)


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
    return per_image(GMSD(), [image, reference], data_range, as_map=True)


@dataclass(frozen=True)
class GMSD(LocalMetric):
    round_grey: bool = True

    name = "gmsd"
    smallest_side = 4
    needs_variance = True

    def prepare(self, images: Planes) -> list[Planes]:
        return [images.grey(self.round_grey).reduced(2, "constant").padded(1, "constant")]

    def local(self, patch: Patch) -> list[Array]:
        x, y = patch.planes
        return [1 - similarity(_prewitt(x), _prewitt(y), 170 * 3**2)]  # the authors divide each gradient by 3

    def finish(self, levels: list[Moments]) -> Any:
        [(count, _, [variance])] = levels
        xp = variance.__array_namespace__()
        return root(variance * count / xp.maximum(count - 1, 1))

    def map(self, images: Planes) -> Array:
        return 1 - self.first_terms(images)[0]

    def as_loss(self, value: Array) -> Array:
        return value


def _prewitt(plane: Array) -> Array:
    """The gradient's magnitude. Taken straight from the neighbours, it compiles to one loop."""
    top, middle, bottom = (shifts(row, 3, -1) for row in shifts(plane, 3, -2))
    down = sum(above - below for above, below in zip(top, bottom, strict=True))
    across = sum(left - right for left, _, right in (top, middle, bottom))
    return root(jnp.square(down) + jnp.square(across))
