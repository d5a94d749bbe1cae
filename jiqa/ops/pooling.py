"""Max pooling: native on accelerators, and with a gradient that needs no scatter on a CPU."""

from functools import partial, reduce
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jiqa.ops.fusion import unfused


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
    widths = [(0, 0), *((padding, padding + overhang) for overhang in overhangs), (0, 0)]
    if min(size + sum(width) for size, width in zip(x.shape[1:3], widths[1:3], strict=True)) < side:
        raise ValueError(f"A {side}x{side} window does not fit an input of shape {x.shape}.")

    def on_cpu(x: Array) -> Array:
        padded = jnp.pad(x, widths, constant_values=-jnp.inf)
        return _by_slices(padded, padded.shape, side, stride)

    return lax.platform_dependent(
        x,
        cpu=on_cpu,
        default=lambda x: lax.reduce_window(x, -np.inf, lax.max, (1, side, side, 1), (1, stride, stride, 1), widths),
    )


def _members(x: Array, side: int, stride: int) -> list[Array]:
    """For each place in a window, in reading order, its value in every window."""
    n, height, width, channels = x.shape
    return [
        lax.slice(x, (0, i, j, 0), (n, height - side + i + 1, width - side + j + 1, channels), (1, stride, stride, 1))
        for i, j in product(range(side), repeat=2)
    ]


@partial(jax.custom_vjp, nondiff_argnums=(1, 2, 3))
def _by_slices(x: Array, shape: tuple[int, ...], side: int, stride: int) -> Array:
    return reduce(jnp.maximum, _members(x, side, stride))


def _with_winners(x: Array, shape: tuple[int, ...], side: int, stride: int) -> tuple[Array, Array]:
    best, *others = _members(x, side, stride)
    winner = jnp.zeros_like(best)
    # Not by equality with the maximum: XLA may compute `x` twice, and round it differently.
    for place, member in enumerate(others, start=1):
        best, winner = jnp.maximum(best, member), jnp.where(member > best, place, winner)
    return best, winner


def _to_winners(shape: tuple[int, ...], side: int, stride: int, winner: Array, gradient: Array) -> tuple[Array]:
    """Cut the input into stride x stride cells; each collects from the few windows that cover it."""
    n, rows, columns, channels = gradient.shape
    reach = -(-side // stride)
    shares = []
    for down, across in product(range(reach), repeat=2):
        i = down * stride + np.arange(stride).reshape(1, 1, -1, 1, 1, 1)
        j = across * stride + np.arange(stride).reshape(1, 1, 1, 1, -1, 1)
        places = np.where((i < side) & (j < side), i * side + j, -1).astype(winner.dtype)
        shift = ((0, 0), (down, reach - 1 - down), (across, reach - 1 - across), (0, 0))
        won, share = (jnp.pad(array, shift)[:, :, None, :, None] for array in (winner, gradient))
        shares.append(jnp.where(won == places, share, 0))
    height, width = (rows + reach - 1) * stride, (columns + reach - 1) * stride
    whole = unfused(lambda *shares: reduce(jnp.add, shares), *shares).reshape(n, height, width, channels)
    to_size = [(0, 0, 0), (0, shape[1] - height, 0), (0, shape[2] - width, 0), (0, 0, 0)]
    return (lax.pad(whole, jnp.zeros((), whole.dtype), to_size),)


_by_slices.defvjp(_with_winners, _to_winners)
