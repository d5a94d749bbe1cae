"""Cuts images of any size into overlapping tiles of a few sizes, and combines the tiles' results into the whole's."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np


class Moments(NamedTuple):
    """Moments of local terms, over the places that count."""

    count: Any
    mean: Any
    variance: Any = None


class Tile(NamedTuple):
    """Each field is (down, across), in pixels."""

    origin: tuple[int, ...]  # in the image
    size: tuple[int, ...]  # of the image's part
    padded: tuple[int, ...]  # of the array that holds it
    start: tuple[int, ...]  # of the core, within the tile. Each place of the image lies in one tile's core.
    end: tuple[int, ...]

    @property
    def region(self) -> tuple[slice, slice]:
        """Its rows and columns in the image."""
        top, left = self.origin
        height, width = self.size
        return slice(top, top + height), slice(left, left + width)


class Piece(NamedTuple):
    """Some rows of a tall tile, as they lie in a shorter one that several share."""

    number: int  # of the tall tile
    top: int  # within that
    rows: int  # of places, to which the margin adds
    row: int  # where it starts in the shared tile


def tiles_of(size: Sequence[int], padded: Sequence[int], before: int, after: int) -> list[Tile]:
    """Cover an image, row by row. A place sees so many pixels before and after its own, by which tiles overlap."""
    spans = (_spans(side, length, before, after) for side, length in zip(size, padded, strict=True))
    return [Tile(*zip(down, across, strict=True)) for down, across in itertools.product(*spans)]


def _spans(side: int, length: int, before: int, after: int) -> list[tuple[int, ...]]:
    """The fields of the tiles along one axis."""
    origins = range(0, side - before - after, length - before - after) if side > length else range(1)
    return [
        (
            origin,
            min(side - origin, length),
            length,
            before if origin else 0,
            length if origin == origins[-1] else length - after,
        )
        for origin in origins
    ]


def packed(heights: Sequence[int], rows: int, margin: int) -> Iterator[list[Piece]]:
    """Lay tiles of one width end to end, and cut that strip into shared tiles with so many rows of places.

    Nothing is wasted on padding but the end of the last, whatever the sizes of the images and their levels.
    """
    pieces: list[Piece] = []
    used = 0
    for number, height in enumerate(heights):
        top = 0
        while top < height - margin:
            count = min(height - margin - top, rows - used)
            pieces.append(Piece(number, top, count, used))
            top += count
            used += count + margin
            if used >= rows:
                yield pieces
                pieces = []
                used = 0
    if pieces:
        yield pieces


def stacked(tiles: Sequence[Tile], pictures: Sequence[np.ndarray], dtype: Any = None) -> np.ndarray:
    """A batch with a tile of each picture `[height, width, ...]`. There are zeros beyond the pictures."""
    batch = np.zeros((len(tiles), *tiles[0].padded, *pictures[0].shape[2:]), dtype or pictures[0].dtype)
    for tile, picture, row in zip(tiles, pictures, batch, strict=True):
        height, width = tile.size
        row[:height, :width] = picture[tile.region]
    return batch


def joined(tiles: Sequence[Tile], cores: Sequence[np.ndarray]) -> np.ndarray:
    """One plane, from the values in the core of each of an image's tiles."""
    rows = itertools.groupby(zip(tiles, cores, strict=True), lambda each: each[0].origin[0])
    return np.block([[core for _, core in row] for _, row in rows])


def combined(parts: Sequence[Moments]) -> Moments:
    """The moments of a whole image, in float64, from those of its tiles."""
    counts, means, variances = np.array(parts, np.float64).swapaxes(0, 1)
    count = counts.sum(axis=0)
    shares = counts / np.maximum(count, 1)
    mean = (shares * means).sum(axis=0)
    return Moments(count, mean, (shares * (variances + (means - mean[None]) ** 2)).sum(axis=0))
