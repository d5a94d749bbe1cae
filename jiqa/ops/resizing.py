"""MATLAB's imresize over the last two axes: antialiased, with a mirrored border, neither rounded nor clipped."""

from functools import partial
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.ops.filters import weighted_sum
from jiqa.ops.platforms import unfused_on_cpu


def _triangle(t: np.ndarray) -> np.ndarray:
    return np.maximum(1 - t, 0)


def _keys_cubic(t: np.ndarray) -> np.ndarray:
    return np.where(t <= 1, 1.5 * t**3 - 2.5 * t**2 + 1, (-0.5 * t**3 + 2.5 * t**2 - 4 * t + 2) * (t < 2))


_KERNELS = {"bilinear": (_triangle, 1), "bicubic": (_keys_cubic, 2)}


def resize(
    x: Array, size: tuple[int, int], kernel: Literal["bilinear", "bicubic"], scale: float | None = None
) -> Array:
    """With `scale`, as `imresize(x, scale)`, which on odd sides is not the ratio of the sizes."""
    dtype = jnp.promote_types(x.dtype, jnp.float32)
    for axis, count in zip((-2, -1), size, strict=True):
        sources, weights = _taps(x.shape[axis], count, scale or count / x.shape[axis], kernel)
        x = unfused_on_cpu(partial(_mix, axis), x, jnp.asarray(sources), jnp.asarray(weights, dtype))
    return x


def _taps(size: int, count: int, scale: float, kernel: str) -> tuple[np.ndarray, np.ndarray]:
    """The samples that each output reads, and their weights: both [taps, count]."""
    shape, radius = _KERNELS[kernel]
    shrink = min(scale, 1)
    centres = (np.arange(count) + 0.5) / scale - 0.5
    sources = (
        np.floor(centres - radius / shrink).astype(int) + 1 + np.arange(int(np.ceil(2 * radius / shrink)))[:, None]
    )
    weights = shape(np.abs(sources - centres) * shrink)
    sources %= 2 * size
    return np.minimum(sources, 2 * size - 1 - sources).astype(np.int32), weights / weights.sum(axis=0)


def _mix(axis: int, x: Array, sources: Array, weights: Array) -> Array:
    others = [i for i in range(-x.ndim, 0) if i != axis]
    return weighted_sum(
        [jnp.expand_dims(row, others) for row in weights], [jnp.take(x, row, axis, mode="clip") for row in sources]
    )
