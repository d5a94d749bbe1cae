"""Cuts images into square tiles, and joins them. Each is the other's gradient.

Tiles are laid out as [span², tiles * channels], so that one matrix product transforms them all.
"""

import itertools
import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.ops.cpu.fusion import unfused
from jiqa.support.integers import ceil_div

_CLASHING_TILES = 64
_MOST_PIXELS_FOR_CONSTANTS = 2**13


class Tiling(NamedTuple):
    shape: tuple[int, ...]  # of the images: their count, height and width
    rows: int  # of tiles in an image
    columns: int
    step: int  # from one tile to the next
    span: int  # tiles overlap if it is more than the step
    padding: int = 0

    @property
    def total(self) -> int:
        """Rows that lie a large power of two apart evict each other from the cache, so there may be a spare tile."""
        count = self.shape[0] * self.rows * self.columns
        return count + (count % _CLASHING_TILES == 0)


def cut(x: Array, tiling: Tiling) -> Array:
    """There are zeros outside the images, and in any spare tile."""
    (n, height, width), rows, columns, step, span, padding = tiling
    xp = _library_for(tiling)
    down, across, image, row, column = xp.indices((span, span, n, rows, columns), sparse=True)
    top = step * row + down - padding
    left = step * column + across - padding
    inside = (top >= 0) & (top < height) & (left >= 0) & (left < width)
    numbers = xp.where(inside, 1 + (image * height + top) * width + left, 0).reshape(span**2, -1)
    numbers = xp.pad(numbers, ((0, 0), (0, tiling.total - numbers.shape[1])))
    pixels = jnp.pad(x.reshape(-1, x.shape[-1]), ((1, 0), (0, 0)))
    # One copy does the padding, the cutting and the transposing.
    return unfused(_take_rows, pixels, numbers.ravel()).reshape(span**2, -1)


@partial(jax.custom_vjp, nondiff_argnums=(1,))
def joined(tiles: Array, tiling: Tiling) -> Array:
    """The images, from tiles that cover them and do not overlap."""
    numbers, _ = _places(tiling, 0, 0)
    rows = tiles.reshape(tiling.span**2 * tiling.total, -1)
    return unfused(_take_rows, rows, numbers).reshape(*tiling.shape, -1)


joined.defvjp(
    lambda tiles, tiling: (joined(tiles, tiling), None),
    lambda tiling, _, gradient: (cut(gradient, tiling),),
)


def added(tiles: Array, tiling: Tiling) -> Array:
    """The images, in which each pixel is the sum over the tiles that cover it."""
    rows = tiles.reshape(tiling.span**2 * tiling.total, -1)
    shares = []
    for up, back in itertools.product(range(ceil_div(tiling.span, tiling.step)), repeat=2):
        numbers, covered = unfused(lambda *once_a_pixel: once_a_pixel, *_places(tiling, up, back))
        shares.append(jnp.where(covered[:, None], _take_rows(rows, numbers), 0))
    return reduce(jnp.add, shares).reshape(*tiling.shape, -1)


def _places(tiling: Tiling, up: int, back: int) -> tuple[Array, Array]:
    """Each pixel's row in the tile that is so far `up` and `back` from its own, and whether that tile covers it."""
    shape, rows, columns, step, span, padding = tiling
    xp = _library_for(tiling)
    image, top, left = xp.indices(shape, sparse=True)
    row = (top + padding) // step - up
    column = (left + padding) // step - back
    down = top + padding - step * row
    across = left + padding - step * column
    covered = (row >= 0) & (row < rows) & (down < span) & (column >= 0) & (column < columns) & (across < span)
    numbers = (down * span + across) * tiling.total + (image * rows + row) * columns + column
    return xp.where(covered, numbers, 0).ravel(), xp.broadcast_to(covered, shape).ravel()


def _library_for(tiling: Tiling) -> Any:
    """NumPy's indices become constants. A loop over small parts needs that, and large ones would bloat the program."""
    return np if math.prod(tiling.shape) <= _MOST_PIXELS_FOR_CONSTANTS else jnp


def _take_rows(rows: Array, numbers: Array) -> Array:
    return rows.at[numbers].get(mode="promise_in_bounds", wrap_negative_indices=False)
