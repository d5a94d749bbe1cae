"""The visual saliency-induced index (Zhang, Shen and Li, 2014)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa.metrics.metric import LocalMetric, Patch, Planes
from jiqa.metrics.pixels import mix
from jiqa.metrics.similarity import frequencies, greater_weight, inner, log_gabor, scale_factor, scharr, similarity
from jiqa.metrics.tiling import Moments
from jiqa.metrics.whole import per_image
from jiqa.ops.colour import Luma
from jiqa.ops.guarded import extremes, power, real_power, root

_L, _M, _N = (0.06, 0.63, 0.27), (0.30, 0.04, -0.35), (0.34, -0.60, 0.17)
_XYZ = ((0.4124564, 0.3575761, 0.1804375), (0.2126729, 0.7151522, 0.0721750), (0.0193339, 0.1191920, 0.9503041))
_WHITE = (0.9642, 1.0, 0.8251)  # D50 beside a D65 matrix, as the authors have it
_SALIENCY_SIDE = 256
_FLAT = 1e-3  # a smaller range of values is rounding


def vsi(
    image: ArrayLike,
    reference: ArrayLike,
    *,
    data_range: float | None = None,
    luma: Luma = False,
    border: int = 0,
    mask: ArrayLike | None = None,
) -> Array:
    """The visual saliency-induced index: the mean of `vsi_map`, weighted by saliency.

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.
        reference: The original, of the same shape.
        data_range: The value of white, if the type does not imply it.
        luma: Compare only the studio-range Y of BT.601; "rounded" takes it in whole levels.
        border: Pixels to leave out on each side.
        mask: `[height, width]` or `[..., height, width]`, true at the places that count.

    Returns:
        `[...]`, from 0 to 1; 1 for equal images.

    Examples:
        >>> reference = np.random.default_rng(0).random((32, 32, 3), np.float32)
        >>> round(float(jiqa.metrics.vsi(reference / 2, reference)), 2)
        0.92
    """
    return per_image(VSI(), [image, reference], data_range, luma, border, mask)


def vsi_map(image: ArrayLike, reference: ArrayLike, *, data_range: float | None = None) -> Array:
    """VSI's local similarity.

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.
        reference: The original, of the same shape.
        data_range: The value of white, if the type does not imply it.

    Returns:
        `[..., rows, columns]`, after the shorter side is reduced to about 256.

    Examples:
        >>> reference = np.random.default_rng(0).random((32, 32, 3), np.float32)
        >>> jiqa.metrics.vsi_map(reference / 2, reference).shape
        (32, 32)
    """
    return per_image(VSI(), [image, reference], data_range, as_map=True)


@dataclass(frozen=True)
class VSI(LocalMetric):
    name = "vsi"
    smallest_side = 8
    uses_ffts = True

    def prepare(self, images: Planes) -> list[Planes]:
        factor = scale_factor(images.size)
        colours = images.colours()
        saliency = colours.resized((_SALIENCY_SIDE, _SALIENCY_SIDE), "bilinear").mapped(_saliency)
        both = colours.reduced(factor, "constant") + saliency.stretched(images.size, _stretch, factor)
        return [both.padded(1, "constant")]

    def local(self, patch: Patch) -> list[Array]:
        x, y, v1, v2 = patch.planes
        s_g = similarity(scharr(mix(x, _L)), scharr(mix(y, _L)), 386)
        s_m, s_n = (similarity(mix(inner(x), row), mix(inner(y), row), 130) for row in (_M, _N))
        return [1 - similarity(inner(v1), inner(v2), 1.27) * power(s_g, 0.4) * real_power(s_m * s_n, 0.02)]

    def weight(self, patch: Patch) -> Array:
        return greater_weight(*patch.planes[2:])

    def finish(self, levels: list[Moments]) -> Any:
        return 1 - levels[0].mean[0]

    def map(self, images: Planes) -> Array:
        return 1 - self.first_terms(images)[0]


def _saliency(planes: Array) -> Array:
    """SDSP of planes of 256x256: the product of a frequency, a location and a colour prior."""
    side = _SALIENCY_SIDE
    lab = _to_lab(planes)
    radius = frequencies(side, side)[0][None, :, : side // 2 + 1]
    band = jnp.asarray(log_gabor(radius, 0.021, 1.34) * (radius <= 0.5), lab.dtype)
    frequency = root(sum(jnp.fft.irfft2(jnp.fft.rfft2(lab) * band) ** 2, jnp.zeros((), lab.dtype)))
    falloff = jnp.asarray(np.exp(-((np.arange(side) - 127) ** 2) / 145**2), lab.dtype)
    a, b = (_stretch(plane, *extremes(plane)) for plane in (lab[1], lab[2]))
    colour = 1 - jnp.exp(-(a**2 + b**2) / 0.001**2)
    return frequency * jnp.outer(falloff, falloff) * colour


def _to_lab(planes: Array) -> Array:
    c = planes / 255
    linear = jnp.where(c <= 0.04045, c / 12.92, power((c + 0.055) / 1.055, 2.4))
    xyz = (mix(linear, row) / white for row, white in zip(_XYZ, _WHITE, strict=True))
    fx, fy, fz = (jnp.where(t > 0.008856, power(t, 1 / 3), (903.3 * t + 16) / 116) for t in xyz)
    return jnp.stack([116 * fy - 16, 500 * (fx - fy), 200 * (fy - fz)])


def _stretch(plane: Any, low: Any, high: Any) -> Any:
    """Scale to 0-1 by the extremes. A plane that is flat apart from rounding becomes 0."""
    xp = plane.__array_namespace__()
    return xp.where(high - low < _FLAT, 0, (plane - low) / xp.maximum(high - low, _FLAT))
