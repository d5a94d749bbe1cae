"""A CPU's gradient of max pooling."""

from functools import reduce
from itertools import product
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array

from jiqa.ops.cpu.fusion import unfused
from jiqa.support.integers import ceil_div

if TYPE_CHECKING:
    from jiqa.ops.pooling import Windows


def gradient_by_lookup(windows: "Windows", winner: Array, gradient: Array) -> Array:
    """Each pixel looks up the few windows that cover it, and takes the gradient of those that it won."""
    shape, side, stride, widths = windows
    _, rows, columns, channels = gradient.shape
    image, y, x = jnp.indices(shape[:3], sparse=True)
    y, x = y + widths[1][0], x + widths[2][0]
    shares = []
    for down, across in product(range(ceil_div(side, stride)), repeat=2):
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
    return reduce(jnp.add, shares).reshape(shape)
