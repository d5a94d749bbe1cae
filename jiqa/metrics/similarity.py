"""The terms that the full-reference metrics share."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.ops.filters import separable
from jiqa.ops.guarded import root

_SCHARR = (3 / 16, 10 / 16, 3 / 16)
_LEAST_WEIGHT = 1e-7  # so that where no pixel has weight, as on flat images, the mean is a plain one


def similarity(a: Array, b: Array, c: float) -> Array:
    """(2ab + c) / (a² + b² + c), in a form that is exact where a and b are nearly equal."""
    return 1 - (a - b) ** 2 / (a**2 + b**2 + c)


def scale_factor(size: tuple[int, int]) -> int:
    """The reduction that brings the shorter side near 256. Halves round up, as in MATLAB."""
    return max(1, (min(size) + 128) // 256)


def scharr(planes: Array) -> Array:
    """The gradient's magnitude, where the 3x3 window fits."""
    difference = (1.0, 0.0, -1.0)
    return root(separable(planes, _SCHARR, difference) ** 2 + separable(planes, difference, _SCHARR) ** 2)


def inner(planes: Array) -> Array:
    """The middles of the 3x3 windows that fit."""
    return planes[..., 1:-1, 1:-1]


def frequencies(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The radius and angle of each FFT bin on Kovesi's grid, which spans -0.5 to 0.5 on odd sides too."""
    v, u = (np.fft.ifftshift((np.arange(n) - n // 2) / (n - n % 2)) for n in (height, width))
    return np.hypot(u, v[:, None]), np.arctan2(-v[:, None], u)


def log_gabor(radius: np.ndarray, centre: float, sigma: float) -> np.ndarray:
    safe = np.where(radius > 0, radius, 1)
    return np.exp(-(np.log(safe / centre) ** 2) / (2 * sigma**2)) * (radius > 0)


def greater_weight(first: Array, second: Array) -> Array:
    """A place counts as much as it stands out in either image."""
    return jnp.maximum(inner(first), inner(second)) + _LEAST_WEIGHT
