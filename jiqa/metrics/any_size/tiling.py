"""Means of local terms over planes of any size, taken in tiles of a few sizes."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.support.integers import ceil_div

_HEIGHTS = (128, 256, 512)  # in places, to which the margin adds
_CALL = 80  # a call costs as much as so many rows
_WIDTH = 144  # whole vectors

Case: TypeAlias = Sequence[np.ndarray]  # the planes that are compared, such as one scale of both images


class Tile(NamedTuple):
    planes: np.ndarray  # [planes, height + margin, width]
    counts: np.ndarray  # [height]: the places in each row that are real, and not padding or a seam
    cases: np.ndarray  # [height + margin]: the case that each row belongs to


def means_by_tiles(row_sums: Callable[[Tile], Array], cases: Sequence[Case], window: int) -> np.ndarray:
    """[terms, cases]: the means over all places where the window fits. `row_sums` gives [terms, height].

    A narrow case wastes less of a tile when it is turned, so the terms must be the same across as down.
    """
    margin = window - 1
    cases = [[plane.T if plane.shape[1] < min(len(plane), _WIDTH) else plane for plane in case] for case in cases]
    height = _tile_height(cases, margin)
    started = [(row_sums(tile), tile.cases[:height]) for tile in _tiles(cases, height, margin)]
    sums = np.concatenate([np.asarray(sums) for sums, _ in started], axis=1)
    owners = np.concatenate([owners for _, owners in started])
    places = [(len(planes[0]) - margin) * (planes[0].shape[1] - margin) for planes in cases]
    return np.array([np.bincount(owners, term) / places for term in sums])


def without_padding(local: Array, counts: Array) -> Array:
    return jnp.where(jnp.arange(local.shape[1])[None] < counts[:, None], local, 0)


def _tile_height(cases: Sequence[Case], margin: int) -> int:
    """The one that takes least time. A small image would leave most of a tall tile empty."""
    shapes = (planes[0].shape for planes in cases)
    rows = sum(height * ceil_div(width - margin, _tile_width(margin) - margin) for height, width in shapes) - margin
    return min(_HEIGHTS, key=lambda height: ceil_div(rows, height) * (height + _CALL))


def _tile_width(margin: int) -> int:
    """In pixels. A 3x3 window is one loop over the places, while a larger one first goes down the pixels."""
    return _WIDTH + margin if margin == 2 else _WIDTH


def _columns(cases: Sequence[Case], margin: int) -> Iterator[tuple[int, Case]]:
    """Each case's number with each of its columns, which overlap by the margin."""
    width = _tile_width(margin)
    for number, planes in enumerate(cases):
        for left in range(0, planes[0].shape[1] - margin, width - margin):
            yield number, [plane[:, left : left + width] for plane in planes]


def _tiles(cases: Sequence[Case], tile_height: int, margin: int) -> Iterator[Tile]:
    """Lay the columns of all cases end to end, and cut that strip into tiles."""
    dtype = np.result_type(np.uint16, *{plane.dtype for planes in cases for plane in planes})
    used = 0
    for number, column in _columns(cases, margin):
        height, width = (size - margin for size in column[0].shape)
        top = 0
        while top < height:
            if not used:
                blank = np.zeros((len(column), tile_height + margin, _tile_width(margin)), dtype)
                tile = Tile(blank, np.zeros(tile_height, np.int32), np.zeros(tile_height + margin, np.intp))
            rows = min(height - top, tile_height - used)
            for part, plane in zip(tile.planes, column, strict=True):
                part[used : used + rows + margin, : width + margin] = plane[top : top + rows + margin]
            tile.counts[used : used + rows] = width
            tile.cases[used : used + rows + margin] = number
            top += rows
            used += rows + margin
            if used >= tile_height:
                yield tile
                used = 0
    if used:
        yield tile
