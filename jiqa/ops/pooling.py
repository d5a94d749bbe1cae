"""Max pooling: native on accelerators, and with a gradient that needs no scatter on a CPU."""

from functools import partial, reduce
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jiqa.ops.platforms import by_platform, plain_forms, unfused

Shape = tuple[int, ...]
Widths = tuple[tuple[int, int], ...]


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
        raise ValueError(f"A {side}x{side} window does not fit an input of shape {x.shape}.")

    if plain_forms.value:  # ONNX Runtime takes no window over four axes
        planes = lax.collapse(x.transpose(0, 3, 1, 2), 0, 2)
        planes = lax.reduce_window(planes, -np.inf, lax.max, (1, side, side), (1, stride, stride), widths[:3])
        return planes.reshape(-1, x.shape[-1], *planes.shape[1:]).transpose(0, 2, 3, 1)
    return by_platform(
        x,
        cpu=lambda x: _by_slices(x, x.shape, side, stride, widths),
        plain=lambda x: lax.reduce_window(x, -np.inf, lax.max, (1, side, side, 1), (1, stride, stride, 1), widths),
    )


def _members(x: Array, side: int, stride: int, widths: Widths) -> list[Array]:
    """For each place in a window, in reading order, its value in every window."""
    x = jnp.pad(x, widths, constant_values=-jnp.inf)
    n, height, width, channels = x.shape
    return [
        lax.slice(x, (0, i, j, 0), (n, height - side + i + 1, width - side + j + 1, channels), (1, stride, stride, 1))
        for i, j in product(range(side), repeat=2)
    ]


@partial(jax.custom_vjp, nondiff_argnums=(1, 2, 3, 4))
def _by_slices(x: Array, shape: Shape, side: int, stride: int, widths: Widths) -> Array:
    return reduce(jnp.maximum, _members(x, side, stride, widths))


def _with_winners(x: Array, shape: Shape, side: int, stride: int, widths: Widths) -> tuple[Array, Array]:
    best, *others = _members(x, side, stride, widths)
    winner = jnp.zeros_like(best)
    # Not by equality with the maximum: XLA may compute `x` twice, and round it differently.
    for place, member in enumerate(others, start=1):
        best, winner = jnp.maximum(best, member), jnp.where(member > best, place, winner)
    return best, winner


def _to_winners(shape: Shape, side: int, stride: int, widths: Widths, winner: Array, gradient: Array) -> tuple[Array]:
    """Each pixel looks up the few windows that cover it, and takes the gradient of those that it won."""
    _, rows, columns, channels = gradient.shape
    image, y, x = jnp.indices(shape[:3], sparse=True)
    y, x = y + widths[1][0], x + widths[2][0]
    shares = []
    for down, across in product(range(-(-side // stride)), repeat=2):
        row, column = y // stride - down, x // stride - across
        i, j = y - row * stride, x - column * stride
        covered = (row >= 0) & (row < rows) & (column >= 0) & (column < columns) & (i < side) & (j < side)
        window = jnp.where(covered, (image * rows + row) * columns + column, 0).ravel()
        place = jnp.broadcast_to(jnp.where(covered, i * side + j, -1), shape[:3]).reshape(-1, 1).astype(winner.dtype)
        window, place = unfused(lambda *once_a_pixel: once_a_pixel, window, place)
        won, share = (
            array.reshape(-1, channels).at[window].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for array in (winner, gradient)
        )
        shares.append(jnp.where(won == place, share, 0))
    return (reduce(jnp.add, shares).reshape(shape),)


_by_slices.defvjp(_with_winners, _to_winners)
