"""Statistics under a window: means and deviations at each place where it fits, and sums over a block."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jiqa.ops.cpu.fusion import unfused_on_cpu
from jiqa.ops.filters import separable, shifts, weighted_sum
from jiqa.ops.guarded import root


def local_moments(planes: Array, taps: Sequence[float]) -> tuple[Array, Array]:
    """The local means of planes, and of their squares."""
    return separable(planes, taps, taps), separable(planes**2, taps, taps)


def tile_moments(planes: Array, taps: Sequence[float]) -> tuple[Array, Array]:
    """The same for symmetric taps, in the form that is quicker on small tiles: it writes out only the first pass."""

    def down(planes: Array) -> tuple[Array, Array]:
        seen = shifts(planes, len(taps), -2)
        return _symmetric_sum(taps, seen), _symmetric_sum(taps, [value**2 for value in seen])

    mean, square = (_symmetric_sum(taps, shifts(part, len(taps), -1)) for part in unfused_on_cpu(down, planes))
    return mean, square


def _symmetric_sum(taps: Sequence[float], seen: Sequence[Array]) -> Array:
    """The values that share a tap are added first."""
    middle = len(taps) // 2
    pairs = [seen[place] + seen[-1 - place] for place in range(middle)]
    return weighted_sum(taps[: middle + 1], [*pairs, seen[middle]])


def contrast_normalised(plane: Array, taps: Sequence[float]) -> tuple[Array, Array]:
    """(I - μ) / (σ + 1), and σ.

    The moments are of differences from the window's centre. E[I²] - μ² would lose σ to float32's rounding, and would
    make the result in flat areas a noise that differs from one device to the next.
    """
    count = len(taps)
    middle = count // 2

    def along_rows(plane: Array) -> tuple[Array, Array]:
        seen = shifts(plane, count, 1)
        offsets = [value - seen[middle] for value in seen]
        return weighted_sum(taps, offsets), weighted_sum(taps, [offset**2 for offset in offsets])

    def along_columns(plane: Array, first: Array, second: Array) -> tuple[Array, Array]:
        seen = shifts(plane[:, middle:-middle], count, 0)
        offsets = [value - seen[middle] for value in seen]
        rows = list(zip(offsets, shifts(first, count, 0), shifts(second, count, 0), strict=True))
        mean = weighted_sum(taps, [m + d for d, m, _ in rows])
        sigma = root(weighted_sum(taps, [s + d * (2 * m + d) for d, m, s in rows]) - mean**2)
        return -mean / (sigma + 1), sigma

    return unfused_on_cpu(along_columns, plane, *unfused_on_cpu(along_rows, plane))


def sums_by_sign(x: Array) -> Array:
    """`[5, ...]`, over the last two axes: the counts below and above 0, their sums of squares, and the sum of |x|."""
    terms = x < 0, x > 0, jnp.minimum(x, 0) ** 2, jnp.maximum(x, 0) ** 2, jnp.abs(x)
    return jnp.stack([jnp.sum(term, (-2, -1), x.dtype) for term in terms])
