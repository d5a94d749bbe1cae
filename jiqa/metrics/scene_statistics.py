"""The statistics behind NIQE and BRISQUE: normalised luminance, and generalised Gaussians fitted to it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jiqa.metrics.metric import Planes
from jiqa.ops.filters import gaussian_taps
from jiqa.ops.guarded import ratio, root
from jiqa.ops.windows import contrast_normalised
from jiqa.support.integers import ceil_div

NEIGHBOURS = ((0, 1), (1, 0), (1, 1), (1, -1))  # the next pixel across, down, and along both diagonals
WINDOW_SIDE = 7
_SHAPES = np.arange(200, 10_001) / 1000
_GAMMA_1, _GAMMA_2, _GAMMA_3 = np.vectorize(math.gamma)(np.array([[1], [2], [3]]) / _SHAPES)
_MOMENT_RATIOS = _GAMMA_2**2 / (_GAMMA_1 * _GAMMA_3)  # rises with the shape
_WIDTH_PER_RMS = np.sqrt(_GAMMA_1 / _GAMMA_3)
_MEAN_PER_WIDTH = _GAMMA_2 / _GAMMA_1


def at_both_scales(grey: Planes) -> Iterator[Planes]:
    height, width = grey.size
    yield grey
    yield grey.resized((ceil_div(height, 2), ceil_div(width, 2)), "bicubic", scale=0.5)


def normalised(plane: Array) -> tuple[Array, Array]:
    """X = (I - μ) / (σ + 1) under a 7x7 Gaussian, and σ, where that window fits."""
    return contrast_normalised(plane, gaussian_taps(WINDOW_SIDE, 7 / 6))


class AsymmetricFit(NamedTuple):
    shape: Array  # α
    mean: Array  # η
    left_rms: Array
    right_rms: Array
    width_per_rms: Array  # β = rms * this
    has_left: Array
    has_right: Array


class Sums(NamedTuple):
    """All that a fit needs of its samples, as `ops.windows.sums_by_sign` gives it."""

    left_count: Any  # of those below 0
    right_count: Any
    left_square: Any
    right_square: Any
    magnitude: Any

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
