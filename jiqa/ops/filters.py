"""Small filters over the last two axes. They are sums of shifted slices, so no device lowers their precision."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jiqa.ops.cpu.fusion import unfused_on_cpu

Border = Literal["constant", "symmetric", "edge", "reflect"]


def gaussian_taps(count: int, sigma: float) -> list[float]:
    taps = np.exp(-0.5 * ((np.arange(count) - count // 2) / sigma) ** 2)
    return [float(tap) for tap in taps / taps.sum()]


def pad_planes(x: Array, rows: tuple[int, int], columns: tuple[int, int], border: Border) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [rows, columns], border)


def shifts(x: Array, count: int, axis: int, stride: int = 1) -> list[Array]:
    """What each of `count` taps sees along `axis`, at the places where all of them fit."""
    return [lax.slice_in_dim(x, i, x.shape[axis] - count + i + 1, stride, axis) for i in range(count)]


def weighted_sum(weights: Sequence[float | Array], terms: Sequence[Array]) -> Array:
    products = [weight * term for weight, term in zip(weights, terms, strict=True)]
    return sum(products[1:], products[0])


def as_floats(x: Array) -> Array:
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))


def separable(x: Array, down: Sequence[float], across: Sequence[float], stride: int = 1) -> Array:
    """Correlate with the outer product of `down` and `across`, where it fits."""

    def along(axis: int, taps: Sequence[float], x: Array) -> Array:
        return weighted_sum(taps, [as_floats(seen) for seen in shifts(x, len(taps), axis, stride)])

    return unfused_on_cpu(partial(along, -1, across), unfused_on_cpu(partial(along, -2, down), x))


def box_padding(size: int, factor: int) -> tuple[int, int]:
    """Before and after a side, so that `box_reduce`'s boxes lie where MATLAB's do."""
    before = (factor - 1) // 2
    return before, max(-size % factor - before, 0)


def box_reduce(x: Array, factor: int, border: Border) -> Array:
    """MATLAB's box filter followed by taking every `factor`-th sample. It is plain pooling only for a factor of 2.

    Bytes come out as floats.
    """
    if factor == 1:
        return as_floats(x)
    rows, columns = (box_padding(size, factor) for size in x.shape[-2:])
    return separable(pad_planes(x, rows, columns, border), [1.0] * factor, [1.0] * factor, factor) / factor**2
