"""Peak signal-to-noise ratio."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jiqa.metrics.metric import Metric, Planes
from jiqa.metrics.whole import per_image
from jiqa.ops.colour import Luma
from jiqa.ops.filters import as_floats


def psnr(
    image: ArrayLike,
    reference: ArrayLike,
    *,
    data_range: float | None = None,
    luma: Luma = False,
    border: int = 0,
    mask: ArrayLike | None = None,
) -> Array:
    """Peak signal-to-noise ratio: 10 log10(white² / mean squared error), over all channels.

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.
        reference: The original, of the same shape.
        data_range: The value of white, if the type does not imply it.
        luma: Compare only the studio-range Y of BT.601; "rounded" takes it in whole levels.
        border: Pixels to leave out on each side.
        mask: `[height, width]` or `[..., height, width]`, true at the places that count.

    Returns:
        `[...]`, in decibels. Equal images give infinity, with a gradient of zero.

    Examples:
        >>> round(float(jiqa.metrics.psnr(np.full((8, 8, 3), 0.5), np.full((8, 8, 3), 0.6))), 3)
        20.0
    """
    return per_image(PSNR(), [image, reference], data_range, luma, border, mask)


def psnr_map(image: ArrayLike, reference: ArrayLike, *, data_range: float | None = None) -> Array:
    """The PSNR of each pixel.

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.
        reference: The original, of the same shape.
        data_range: The value of white, if the type does not imply it.

    Returns:
        `[..., height, width]`, up to 60 dB.

    Examples:
        >>> jiqa.metrics.psnr_map(np.zeros((8, 8, 3)), np.ones((8, 8, 3))).shape
        (8, 8)
    """
    return per_image(PSNR(), [image, reference], data_range, as_map=True)


@dataclass(frozen=True)
class PSNR(Metric):
    """It has no window, so it needs neither preparing nor tiles."""

    name = "psnr"
    smallest_side = 1
    takes_any_bands = True

    def measure(self, images: Planes) -> Any:
        error = images.mean_squared_difference()
        xp = error.__array_namespace__()
        return xp.where(error == 0, xp.inf, 10 * xp.log10(255**2 / xp.where(error == 0, 1, error)))

    def map(self, images: Planes) -> Array:
        image, reference = images.each
        return -10 * jnp.log10(jnp.maximum(jnp.mean((as_floats(image) - reference) ** 2, axis=0) / 255**2, 1e-6))

    def as_loss(self, value: Array) -> Array:
        return -jnp.minimum(value, 100)
