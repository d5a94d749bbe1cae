"""Pooling: the maximum of each window, and each channel's moments over a whole image.

Max pooling is native on a TPU. Elsewhere XLA's gradient is a scatter, so each window's winner is kept instead.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jiqa.ops.cpu.pooling import gradient_by_lookup
from jiqa.ops.platforms import by_platform, plain_forms
from jiqa.support.errors import InputError
from jiqa.support.integers import ceil_div

_MOST_PLACES = 127  # in a window, to be counted in an int8


class Pool(NamedTuple):
    side: int
    stride: int
    round_up: bool = False


class Windows(NamedTuple):
    shape: tuple[int, ...]  # of the input
    side: int
    stride: int
    widths: tuple[tuple[int, int], ...]  # of the padding on each axis


class _Form(NamedTuple):
    """How a device keeps the winners, and gives each its window's gradient."""

    winner_dtype: DTypeLike
    spread: Callable[[Windows, Array, Array], Array]


@partial(jax.jit, static_argnames=("side", "stride", "padding", "round_up"))
def max_pool(
    x: Float[Array, "n height width channels"],
    side: int,
    *,
    stride: int,
    padding: int = 0,
    round_up: bool = False,
) -> Float[Array, "n new_height new_width channels"]:
    """The maximum of each window. With `round_up`, a last window that overhangs the edge counts too.

    Of equal values, the first in reading order takes the whole gradient.
    """
    overhangs = [-(size + 2 * padding - side) % stride if round_up else 0 for size in x.shape[1:3]]
    widths = ((0, 0), *((padding, padding + overhang) for overhang in overhangs), (0, 0))
    if min(size + sum(width) for size, width in zip(x.shape[1:3], widths[1:3], strict=True)) < side:
        raise InputError(f"A {side}x{side} window does not fit an input of shape {x.shape}.")

    if plain_forms.value:  # ONNX Runtime takes no window over four axes
        planes = lax.collapse(x.transpose(0, 3, 1, 2), 0, 2)
        planes = lax.reduce_window(planes, -np.inf, lax.max, (1, side, side), (1, stride, stride), widths[:3])
        return planes.reshape(-1, x.shape[-1], *planes.shape[1:]).transpose(0, 2, 3, 1)

    def native(x: Array) -> Array:
        return lax.reduce_window(x, -np.inf, lax.max, (1, side, side, 1), (1, stride, stride, 1), widths)

    windows = Windows(x.shape, side, stride, widths)
    cpu = partial(_by_slices, windows, _Form(x.dtype, gradient_by_lookup))  # faster with values of one width
    gpu = partial(_by_slices, windows, _Form(jnp.int8, _gradient_by_cells))
    return by_platform(x, cpu=cpu, gpu=gpu if side**2 <= _MOST_PLACES else None, plain=native)


def _members(windows: Windows, x: Array) -> list[Array]:
    """For each place in a window, in reading order, its value in every window."""
    _, side, stride, widths = windows
    x = jnp.pad(x, widths, constant_values=-jnp.inf)
    n, height, width, channels = x.shape
    return [
        lax.slice(x, (0, i, j, 0), (n, height - side + i + 1, width - side + j + 1, channels), (1, stride, stride, 1))
        for i, j in product(range(side), repeat=2)
    ]


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _by_slices(windows: Windows, form: _Form, x: Array) -> Array:
    return reduce(jnp.maximum, _members(windows, x))


def _with_winners(windows: Windows, form: _Form, x: Array) -> tuple[Array, Array]:
    """The maximum of each window, and its place in that window."""
    best, *others = _members(windows, x)
    winner = jnp.zeros(best.shape, form.winner_dtype)
    # Not by equality with the maximum: XLA may compute `x` twice, and round it differently.
    for place, member in enumerate(others, start=1):
        winner = jnp.where(member > best, place, winner)
        best = jnp.maximum(best, member)
    return best, winner


def _to_winners(windows: Windows, form: _Form, winner: Array, gradient: Array) -> tuple[Array]:
    return (form.spread(windows, winner, gradient),)


def _gradient_by_cells(windows: Windows, winner: Array, gradient: Array) -> Array:
    """The input is cut into stride x stride cells, and each takes the gradient of the windows that were won in it."""
    shape, side, stride, widths = windows
    n, rows, columns, channels = gradient.shape
    reach = ceil_div(side, stride)  # the cells that a window spans
    (top, _), (left, _) = widths[1:3]
    # Enough for the whole input. Padding the result would keep XLA from using cuDNN's gradient of a convolution.
    cell_rows = max(rows + reach - 1, ceil_div(top + shape[1], stride))
    cell_columns = max(columns + reach - 1, ceil_div(left + shape[2], stride))
    shares = []
    for down, across in product(range(reach), repeat=2):
        i = down * stride + jnp.arange(stride, dtype=winner.dtype).reshape(1, 1, -1, 1, 1, 1)
        j = across * stride + jnp.arange(stride, dtype=winner.dtype).reshape(1, 1, 1, 1, -1, 1)
        place = jnp.where((i < side) & (j < side), i * side + j, -1)
        shift = ((0, 0), (down, cell_rows - rows - down), (across, cell_columns - columns - across), (0, 0))
        won, share = (jnp.pad(array, shift)[:, :, None, :, None] for array in (winner, gradient))
        shares.append(jnp.where(won == place, share, 0))
    whole = reduce(jnp.add, shares).reshape(n, cell_rows * stride, cell_columns * stride, channels)
    return whole[:, top : top + shape[1], left : left + shape[2]]


_by_slices.defvjp(_with_winners, _to_winners)


def mean_and_variance(x: Array) -> tuple[Array, Array]:
    """From `[n, ..., channels]`, two of `[n, channels]` in float32."""
    x = x.reshape(-1, math.prod(x.shape[1:-1]), x.shape[-1]).astype(jnp.float32)
    mean = x.mean(axis=1)
    return mean, jnp.square(x - mean[:, None]).mean(axis=1)


def mean_and_log_deviation(x: Array) -> tuple[Array, Array]:
    mean, variance = mean_and_variance(x)
    return mean, jnp.log(variance + 1e-6) / 2
