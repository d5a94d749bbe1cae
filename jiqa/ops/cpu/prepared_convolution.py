"""A CPU's convolution with a kernel that serves many calls, and so is brought into Winograd's form only once."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jiqa.ops.convolution import conv
from jiqa.ops.cpu import winograd
from jiqa.ops.cpu.fusion import unfused

_FEWEST_CHANNELS = 32
_FEWEST_PLACES_FOR_LARGE_TILES = 512  # with fewer, reading the larger kernel costs more than its products save


class Prepared(NamedTuple):
    forward: Array
    backward: Array | None  # for the input's gradient


def best_tile(kernel_shape: tuple[int, ...], stride: int, places: int) -> int:
    """The side of an output tile, for a call with so many output places. 0 where the form does not pay."""
    side, _, inputs, outputs = kernel_shape
    if math.ceil(side / stride) not in {3, 5} or min(inputs * stride**2, outputs) < _FEWEST_CHANNELS:
        return 0
    return 4 if places >= _FEWEST_PLACES_FOR_LARGE_TILES else 2


def prepare(kernel: Array, stride: int, tile: int, *, for_gradients: bool) -> Prepared:
    kernel = _folded_kernel(jax.lax.stop_gradient(kernel), stride)
    backward = winograd.transformed(kernel[::-1, ::-1].mT, tile) if for_gradients else None
    return Prepared(winograd.transformed(kernel, tile), backward)


@partial(jax.jit, static_argnames=("stride", "padding"))
def prepared_conv(x: Array, kernel: Array, prepared: Prepared, *, stride: int, padding: int) -> Array:
    """As `ops.conv`. A stride is taken out by folding each stride x stride cell of both sides into the channels."""
    if stride == 1:
        return _prepared_conv(x, kernel, prepared, padding)
    folded = _folded_kernel(kernel, stride)
    cells = [(size + 2 * padding - len(kernel)) // stride + len(folded) for size in x.shape[1:3]]
    edges = [(padding, count * stride - size - padding, 0) for count, size in zip(cells, x.shape[1:3], strict=True)]
    padded = jax.lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0), *edges, (0, 0, 0)])
    rows = padded.reshape(len(x), cells[0], stride, cells[1], -1)
    x = unfused(lambda rows: rows.swapaxes(2, 3), rows).reshape(len(x), *cells, -1)
    return _prepared_conv(x, folded, prepared, 0)


def _folded_kernel(kernel: Array, stride: int) -> Array:
    side, _, inputs, outputs = kernel.shape
    cells = math.ceil(side / stride)
    spare = (0, cells * stride - side)
    whole = jnp.pad(kernel, (spare, spare, (0, 0), (0, 0))).reshape(cells, stride, cells, stride * inputs, outputs)
    return whole.swapaxes(1, 2).reshape(cells, cells, -1, outputs)


@partial(jax.custom_vjp, nondiff_argnums=(3,))
def _prepared_conv(x: Array, kernel: Array, prepared: Prepared, padding: int) -> Array:
    return winograd.convolve(x, prepared.forward, len(kernel), padding)


def _gradients(padding: int, saved: tuple[Array, Array, Prepared], gradient: Array) -> tuple[Array, Array, None]:
    x, kernel, prepared = saved
    side = len(kernel)
    assert prepared.backward is not None
    _, pull_back = jax.vjp(lambda kernel: conv(x, kernel.astype(x.dtype), padding=padding), kernel)
    [of_kernel] = pull_back(gradient)  # XLA drops this where nothing asks for it
    return winograd.convolve(gradient, prepared.backward, side, side - 1 - padding), of_kernel, None


_prepared_conv.defvjp(lambda *arguments: (_prepared_conv(*arguments), arguments[:3]), _gradients)
