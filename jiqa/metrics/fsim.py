"""The feature similarity index, FSIM and FSIMc (Zhang, Zhang, Mou and Zhang, 2011)."""

import math
from dataclasses import dataclass
from functools import partial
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
from jiqa.ops.guarded import median, real_power, root

_Y, _I, _Q = (0.299, 0.587, 0.114), (0.596, -0.274, -0.322), (0.211, -0.523, 0.312)
_SCALES = _ORIENTATIONS = 4


def fsim(
    image: ArrayLike,
    reference: ArrayLike,
    *,
    chromatic: bool = True,
    data_range: float | None = None,
    luma: Luma = False,
    border: int = 0,
    mask: ArrayLike | None = None,
) -> Array:
    """Feature similarity: the mean of `fsim_map`, weighted by phase congruency.

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.
        reference: The original, of the same shape.
        chromatic: Include colour, which gives FSIMc. Without it, this is FSIM.
        data_range: The value of white, if the type does not imply it.
        luma: Compare only the studio-range Y of BT.601; "rounded" takes it in whole levels.
        border: Pixels to leave out on each side.
        mask: `[height, width]` or `[..., height, width]`, true at the places that count.

    Returns:
        `[...]`, from 0 to 1; 1 for equal images.

    Examples:
        >>> reference = np.random.default_rng(0).random((32, 32, 3), np.float32)
        >>> round(float(jiqa.metrics.fsim(reference / 2, reference)), 2)
        0.8
    """
    return per_image(FSIM(chromatic), [image, reference], data_range, luma, border, mask)


def fsim_map(
    image: ArrayLike, reference: ArrayLike, *, chromatic: bool = True, data_range: float | None = None
) -> Array:
    """FSIM's local similarity.

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.
        reference: The original, of the same shape.
        chromatic: Include colour, which gives FSIMc. Without it, this is FSIM.
        data_range: The value of white, if the type does not imply it.

    Returns:
        `[..., rows, columns]`, after the shorter side is reduced to about 256.

    Examples:
        >>> reference = np.random.default_rng(0).random((32, 32, 3), np.float32)
        >>> jiqa.metrics.fsim_map(reference / 2, reference).shape
        (32, 32)
    """
    return per_image(FSIM(chromatic), [image, reference], data_range, as_map=True)


@dataclass(frozen=True)
class FSIM(LocalMetric):
    chromatic: bool = True

    name = "fsim"
    smallest_side = 8
    uses_ffts = True
    takes_tiles = False  # its Fourier transforms span the whole image

    def prepare(self, images: Planes) -> list[Planes]:
        colours = images.colours().reduced(scale_factor(images.size), "constant")
        luma = colours.mapped(partial(mix, weights=_Y)).stacked()
        return [(colours + luma + luma.mapped(_phase_congruency)).padded(1, "constant")]

    def local(self, patch: Patch) -> list[Array]:
        x, y, luma, congruency = patch.planes
        pc1, pc2 = inner(congruency)
        g1, g2 = scharr(luma)
        local = similarity(pc1, pc2, 0.85) * similarity(g1, g2, 160)
        if self.chromatic and len(x) == 3:
            s_i, s_q = (similarity(mix(inner(x), row), mix(inner(y), row), 200) for row in (_I, _Q))
            local *= real_power(s_i * s_q, 0.03)
        return [1 - local]

    def weight(self, patch: Patch) -> Array:
        return greater_weight(*patch.planes[3])

    def finish(self, levels: list[Moments]) -> Any:
        return 1 - levels[0].mean[0]

    def map(self, images: Planes) -> Array:
        return 1 - self.first_terms(images)[0]


def _filters(height: int, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The radial and angular filters, and for each orientation its noise threshold over sqrt(median |e(0)|²)."""
    radius, angle = frequencies(height, width)
    radial = np.stack([log_gabor(radius, 1 / (6 * 2**k), math.log(0.55)) for k in range(_SCALES)])
    radial /= 1 + (radius / 0.45) ** 30
    turns = [(angle - o * np.pi / _ORIENTATIONS + np.pi) % (2 * np.pi) - np.pi for o in range(_ORIENTATIONS)]
    angular = np.exp(-np.square(turns) / (2 * (np.pi / _ORIENTATIONS / 1.2) ** 2))

    impulse_energy = height * width * np.sum(np.fft.ifft2(radial.sum(axis=0) * angular).real ** 2, axis=(1, 2))
    rayleigh = np.sqrt(impulse_energy / math.log(2) / np.sum((radial[0] * angular) ** 2, axis=(1, 2)))
    return radial, angular, rayleigh * (math.sqrt(math.pi / 2) + 2 * math.sqrt(2 - math.pi / 2)) / 1.7


def _phase_congruency(luma: Array) -> Array:
    """[images, height, width] in and out; the responses are [images, orientations, height, width], one per scale."""
    radial, angular, noise_gain = (jnp.asarray(part, luma.dtype) for part in _filters(*luma.shape[1:]))
    # No filter passes the mean; taking it out first keeps its rounding out of the faint responses.
    spectrum = jnp.fft.fft2(luma - luma.mean(axis=(1, 2), keepdims=True))[:, None] * angular[None]
    responses = [jnp.fft.ifft2(spectrum * band[None, None]) for band in radial]
    powers = [e.real**2 + e.imag**2 for e in responses]

    total = sum(responses[1:], responses[0])
    length = root(total.real**2 + total.imag**2) + 1e-4
    cos, sin = total.real / length, total.imag / length
    energy = sum(e.real * cos + e.imag * sin - jnp.abs(e.imag * cos - e.real * sin) for e in responses)
    threshold = root(median(powers[0].reshape(len(luma), _ORIENTATIONS, -1))) * noise_gain[None]
    excess = jnp.maximum(energy - threshold[..., None, None], 0)
    amplitude = sum(map(root, powers[1:]), root(powers[0]))
    return excess.sum(axis=1) / (amplitude.sum(axis=1) + 1e-4)
