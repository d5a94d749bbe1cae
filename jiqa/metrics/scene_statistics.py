"""The statistics behind NIQE and BRISQUE: normalised luminance, and generalised Gaussians fitted to it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jiqa.ops.cpu.fusion import unfused_on_cpu
from jiqa.ops.filters import Border, gaussian_taps, pad_planes, shifts, weighted_sum
from jiqa.ops.guarded import ratio, root
from jiqa.ops.resizing import resize
from jiqa.support.integers import ceil_div

NEIGHBOURS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])
_WINDOW = gaussian_taps(7, 7 / 6)
_SHAPES = np.arange(200, 10_001) / 1000
_GAMMA_1, _GAMMA_2, _GAMMA_3 = np.vectorize(math.gamma)(np.array([[1], [2], [3]]) / _SHAPES)
_MOMENT_RATIOS = _GAMMA_2**2 / (_GAMMA_1 * _GAMMA_3)  # rises with the shape
_WIDTH_PER_RMS = np.sqrt(_GAMMA_1 / _GAMMA_3)
_MEAN_PER_WIDTH = _GAMMA_2 / _GAMMA_1


def halved(plane: Array) -> Array:
    return resize(plane, (ceil_div(plane.shape[0], 2), ceil_div(plane.shape[1], 2)), "bicubic", scale=0.5)


def normalised(plane: Array, border: Border) -> tuple[Array, Array]:
    return normalised_within(pad_planes(plane, (3, 3), (3, 3), border))


def normalised_within(padded: Array) -> tuple[Array, Array]:
    """X = (I - μ) / (σ + 1) under a 7x7 Gaussian, and σ, where that window fits.

    The moments are of differences from the window's centre. E[I²] - μ² would lose σ to float32's rounding, and would
    make X in flat areas a noise that differs from one device to the next.
    """

    def along_rows(padded: Array) -> tuple[Array, Array]:
        seen = shifts(padded, 7, 1)
        offsets = [value - seen[3] for value in seen]
        return weighted_sum(_WINDOW, offsets), weighted_sum(_WINDOW, [offset**2 for offset in offsets])

    def along_columns(padded: Array, first: Array, second: Array) -> tuple[Array, Array]:
        seen = shifts(padded[:, 3:-3], 7, 0)
        rows = list(zip([value - seen[3] for value in seen], shifts(first, 7, 0), shifts(second, 7, 0), strict=True))
        mean = weighted_sum(_WINDOW, [m + d for d, m, _ in rows])
        sigma = root(weighted_sum(_WINDOW, [s + d * (2 * m + d) for d, m, s in rows]) - mean**2)
        return -mean / (sigma + 1), sigma

    return unfused_on_cpu(along_columns, padded, *unfused_on_cpu(along_rows, padded))


class AsymmetricFit(NamedTuple):
    shape: Array  # α
    mean: Array  # η
    left_rms: Array
    right_rms: Array
    width_per_rms: Array  # β = rms * this
    has_left: Array
    has_right: Array


class Sums(NamedTuple):
    """All that a fit needs of its samples."""

    left_count: Any  # of those below 0
    right_count: Any
    left_square: Any
    right_square: Any
    magnitude: Any

    @classmethod
    def of(cls, x: Array, axis: int | tuple[int, int] = (-2, -1)) -> "Sums":
        terms = x < 0, x > 0, jnp.minimum(x, 0) ** 2, jnp.maximum(x, 0) ** 2, jnp.abs(x)
        return cls(*(jnp.sum(term, axis, x.dtype) for term in terms))

    @property
    def square(self) -> Any:
        return self.left_square + self.right_square


def fit_asymmetric(sums: Sums, count: float | Array) -> AsymmetricFit:
    """To `count` samples. A side with no sample has an RMS of 0."""
    low = root(ratio(sums.left_square, sums.left_count))
    high = root(ratio(sums.right_square, sums.right_count))
    # (g³ + 1)(g + 1) / (g² + 1)² for g = low / high, without the division
    balance = ratio((low**3 + high**3) * (low + high), (low**2 + high**2) ** 2)
    moments = ratio(sums.magnitude**2 / count, sums.square)
    index = _nearest(_MOMENT_RATIOS, moments * balance)
    shape, width, mean = (jnp.asarray(table, low.dtype)[index] for table in (_SHAPES, _WIDTH_PER_RMS, _MEAN_PER_WIDTH))
    return AsymmetricFit(
        shape, (high - low) * width * mean, low, high, width, sums.left_count > 0, sums.right_count > 0
    )


def symmetric_shape(sums: Sums, count: float | Array) -> Array:
    moments = ratio(sums.square / count, (sums.magnitude / count) ** 2)
    return jnp.asarray(_SHAPES, moments.dtype)[_nearest(-1 / _MOMENT_RATIOS, -moments)]


def _nearest(rising: np.ndarray, value: Array) -> Array:
    return jnp.searchsorted(jnp.asarray((rising[1:] + rising[:-1]) / 2, value.dtype), lax.stop_gradient(value))


def neighbour_products(x: Array, neighbours: Any = NEIGHBOURS) -> list[Array]:
    """With the next pixel across, down, and along both diagonals, wrapping around."""
    return [x * jnp.roll(x, shift, axis=(-2, -1)) for shift in neighbours]
