"""MATLAB's imresize over the last two axes: antialiased, with a mirrored border, neither rounded nor clipped."""

from functools import partial
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jiqa.ops.cpu.fusion import unfused_on_cpu
from jiqa.ops.filters import weighted_sum
from jiqa.ops.platforms import force_jit

Kernel = Literal["bilinear", "bicubic"]
_TAPS_UNROLLED = 96  # a side of 12,000 pixels has fewer, and thousands would take minutes to compile


def _triangle(t: np.ndarray) -> np.ndarray:
    return np.maximum(1 - t, 0)


def _keys_cubic(t: np.ndarray) -> np.ndarray:
    return np.where(t <= 1, 1.5 * t**3 - 2.5 * t**2 + 1, (-0.5 * t**3 + 2.5 * t**2 - 4 * t + 2) * (t < 2))


_KERNELS = {"bilinear": (_triangle, 1), "bicubic": (_keys_cubic, 2)}


def resize(x: Array, size: tuple[int, int], kernel: Kernel, scale: float | None = None) -> Array:
    """With `scale`, as `imresize(x, scale)`, which on odd sides is not the ratio of the sizes."""
    dtype = jnp.promote_types(x.dtype, jnp.float32)
    steps = list(zip((-2, -1), size, strict=True))
    if size[0] > x.shape[-2] and size[1] < x.shape[-1]:  # enlarged first, a thin image would fill the memory
        steps.reverse()
    for axis, count in steps:
        sources, weights = taps(x.shape[axis], count, scale or count / x.shape[axis], kernel)
        x = unfused_on_cpu(partial(_mix, axis), x, jnp.asarray(sources), jnp.asarray(weights, dtype))
    return x


def taps(size: int, count: int, scale: float, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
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

    def term(tap: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.expand_dims(tap[1], others), jnp.take(x, tap[0], axis, mode="clip")

    if len(sources) <= _TAPS_UNROLLED:
        return weighted_sum(*zip(*map(term, zip(sources, weights, strict=True)), strict=True))

    def add_tap(total: Array, tap: tuple[Array, Array]) -> tuple[Array, None]:
        return total + jnp.multiply(*term(tap)), None

    nothing = jnp.zeros_like(jnp.multiply(*term((sources[0], weights[0]))))
    return force_jit(partial(lax.scan, init=nothing, xs=(sources, weights)), add_tap)[0]
