"""Runs a metric on the host and in tiles, as scorers do, so that nothing is compiled for an image's size.

Compiling for a size takes hundreds of times as long as the work. Here whatever depends on the size is done in NumPy,
and the rest goes through programs of a few shapes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.metrics.metric import LocalMetric, Metric, Patch, Planes
from jiqa.metrics.pixels import grey, in_levels, planes_of
from jiqa.metrics.tiling import Moments, Piece, joined, packed, stacked, tiles_of
from jiqa.ops import host_planes
from jiqa.ops.cpu.short_loops import aligned_start, jit_for_short_loops
from jiqa.ops.filters import Border
from jiqa.ops.resizing import Kernel
from jiqa.ops.windows import tile_moments
from jiqa.support.devices import device_profile
from jiqa.support.integers import ceil_div

_LONGEST_FLOAT32_SUM = 1024
_program = cache(jit_for_short_loops)


def in_tiles(metric: Metric, *images: np.ndarray) -> Any:
    """The metric's value for one image or pair: `[height, width, bands]`, uint8 or float32 in 0-1."""
    return metric.measure(HostPlanes.of(*images))


@dataclass(frozen=True)
class HostPlanes(Planes):
    """Planes on the host, or on their way there. Reduced ones hold sums, which for 8-bit images stay exact and small.

    Floats are in 0-1 until `grey`, `colours` or `by_band`, so that a large image need not be copied whole.
    """

    each: Sequence[Any]
    summed: int = 1  # pixels in each value

    @classmethod
    def of(cls, *images: np.ndarray) -> Self:
        return cls([image.transpose(2, 0, 1) for image in images])

    def grey(self, rounded: bool) -> Self:
        if self.bands == 1:
            return self.by_band()[0]
        return self._with([_grey_in_runs(x.transpose(1, 2, 0), rounded) for x in self.each])

    def colours(self) -> Self:
        each = [np.empty(x.shape, x.dtype) for x in self.each]
        for bands, interleaved in zip(each, self.each, strict=True):
            for band, values in zip(bands, interleaved, strict=True):
                band[:] = in_levels(values)
        return self._with(each)

    def by_band(self) -> list[Self]:
        return [self._with([in_levels(x[band]) for x in self.each]) for band in range(self.bands)]

    def reduced(self, factor: int, border: Border) -> Self:
        if factor == 1:
            return self
        summed = self.summed * factor**2
        fits = all(x.dtype.kind == "u" for x in self.each) and 255 * summed < 2**16
        dtype = np.uint16 if fits else np.float32
        return self._with([_by_plane(host_planes.box_sums, x, factor, border, dtype) for x in self.each], summed)

    def padded(self, width: int, border: Border) -> Self:
        return self._with([host_planes.padded(np.asarray(x), width, border) for x in self.each])

    def resized(self, size: tuple[int, int], kernel: Kernel, scale: float | None = None) -> Self:
        return self._with([_by_plane(host_planes.resize, x, size, kernel, scale) for x in self.each])

    def stretched(self, size: tuple[int, int], stretch: Callable[..., Any], factor: int) -> Self:
        """The stretch commutes with resizing, so the planes are never formed at that size."""

        def in_boxes(plane: np.ndarray) -> np.ndarray:
            low, high = host_planes.extremes_once_resized(plane, size)
            return host_planes.box_sums_once_resized(stretch(plane, low, high), size, factor)

        return self._with([_by_plane(in_boxes, x) for x in self._means().each], factor**2)

    def filtered(self, function: Callable[[Array], Array], window: int) -> Self:
        means = self._means()
        return means._with([_filtered_in_tiles(np.asarray(x), function, window - 1) for x in means.each])

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        means = self._means()
        return means._with([_program(function)(np.asarray(x)) for x in means.each])

    def stacked(self) -> Self:
        return self._with([np.stack(self.each)])

    def __add__(self, other: Self) -> Self:
        assert self.summed == other.summed
        return self._with([*self.each, *other.each])

    def mean_squared_difference(self) -> np.float64:
        """In NumPy, since it takes less time than a copy to a device."""
        image, reference = (x.transpose(1, 2, 0).reshape(-1, self.bands) for x in self.each)
        length = max(device_profile().pixel_runs)
        squares = np.float64(0)
        for start in range(0, len(image), length):
            x, y = (in_levels(pixels[start : start + length]) for pixels in (image, reference))
            difference = np.subtract(x, y, dtype=np.float32)
            squares += np.einsum("ij,ij->", difference, difference)
        return squares / image.size

    def sums_by_sign(self, neighbours: Sequence[tuple[int, int]]) -> np.ndarray:
        """In NumPy too, since a program on a CPU would write out each of the 25 terms before it summed them."""
        [x] = self._means().each
        wrapped = host_planes.padded(np.asarray(x), 1, "wrap")
        columns = min(self.size[1], _LONGEST_FLOAT32_SUM)
        block = (max(device_profile().pixel_runs) // columns + 2, columns + 2)
        tiles = tiles_of(wrapped.shape, block, 0, 2)
        sums = sum(host_planes.sums_by_sign(wrapped[tile.region], neighbours) for tile in tiles)
        return np.asarray(sums, np.float32)

    @classmethod
    def local_sums(cls, metric: LocalMetric, levels: Sequence[Self]) -> list[Moments]:
        return local_sums_in_tiles(metric, list(enumerate(levels)))

    def _with(self, each: Sequence[Any], summed: int | None = None) -> Self:
        return type(self)(each, summed or self.summed)

    def _means(self) -> Self:
        if self.summed == 1:
            return self
        return self._with([x / np.float32(self.summed) for x in self.each], summed=1)


def _by_plane(function: Callable[..., np.ndarray], array: Any, *arguments: Any) -> np.ndarray:
    if len(array.shape) == 2:
        return function(np.asarray(array), *arguments)
    return np.stack([_by_plane(function, plane, *arguments) for plane in np.asarray(array)])


@dataclass
class _UnderWay:
    """A plane whose parts the device works out while the host goes on. They are joined when NumPy asks for it."""

    shape: tuple[int, ...]
    dtype: Any
    join: Callable[[], np.ndarray]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        plane = self.join()
        self.join = lambda: plane  # which frees the parts
        return np.array(plane, dtype, copy=copy)


def _grey_in_runs(image: np.ndarray, rounded: bool) -> _UnderWay:
    height, width, _ = image.shape
    pixels = image.reshape(-1, 3)
    lengths = device_profile().pixel_runs
    length = max((run for run in lengths if run <= len(pixels)), default=min(lengths))
    if len(pixels) < length:
        pixels = host_planes.among_zeros(pixels, (length, 3))
    last = len(pixels) - length  # runs may overlap, which saves padding the last
    starts = sorted({0, *range(aligned_start(pixels, length), last, length), last})
    runs = [_grey_run(pixels[start : start + length], rounded) for start in starts]

    def join() -> np.ndarray:
        values = np.empty(last + length, runs[0].dtype)
        for start, run in zip(starts, runs, strict=True):
            values[start : start + length] = run
        return values[: height * width].reshape(height, width)

    return _UnderWay((height, width), runs[0].dtype, join)


@partial(jit_for_short_loops, static_argnums=1)
def _grey_run(pixels: Array, rounded: bool) -> Array:
    values = grey(planes_of(pixels[None]), rounded)[0]
    return values.astype(jnp.uint8) if rounded and pixels.dtype == jnp.uint8 else values


def _filtered_in_tiles(plane: np.ndarray, function: Callable[[Array], Array], margin: int) -> _UnderWay:
    sides = device_profile().filter_tile_sides
    side = min((side for side in sides if side + margin >= max(plane.shape)), default=max(sides))
    tiles = tiles_of(plane.shape, (side + margin, side + margin), 0, margin)
    squares = [_program(function)(stacked([tile], [plane], np.float32)[0]) for tile in tiles]

    def join() -> np.ndarray:
        sizes = (tile.size for tile in tiles)
        cores = [np.asarray(x)[: h - margin, : w - margin] for x, (h, w) in zip(squares, sizes, strict=True)]
        return joined(tiles, cores)

    return _UnderWay(tuple(size - margin for size in plane.shape), squares[0].dtype, join)


def local_sums_in_tiles(metric: LocalMetric, levels: Sequence[tuple[int, HostPlanes]]) -> list[Moments]:
    """The moments of each level, which comes with its number. The levels share tiles, and may be of many images."""
    layout = tuple(x.shape[:-2] for x in levels[0][1].each)
    started = [(_row_sums(metric, layout, planes, rows), owners) for planes, rows, owners in _tiles(metric, levels)]
    by_row = np.concatenate([np.asarray(sums) for sums, _ in started], axis=-1)
    owners = np.concatenate([owners for _, owners in started])
    # A level's rows follow each other, and those between its pieces hold zeros.
    sums = np.add.reduceat(by_row, owners.searchsorted(np.arange(len(levels))), axis=-1, dtype=np.float64)
    means = (sums[1:] / sums[0]).T
    if not metric.needs_variance:
        return [Moments(count, mean) for count, mean in zip(sums[0], means, strict=True)]
    means, mean_squares = means.reshape(len(levels), 2, -1).swapaxes(0, 1)
    return [Moments(*level) for level in zip(sums[0], means, mean_squares - means**2, strict=True)]


def _tiles(metric: LocalMetric, levels: Sequence[tuple[int, HostPlanes]]) -> Iterator[tuple[np.ndarray, ...]]:
    """Cut the levels into columns, and pack those into tiles.

    Yields:
        A tile's `[planes, rows + margin, width]`; `[3, rows + margin]`, with each row's count of real places, its
        level's number, and the factor from its sums to means; and `[rows]`, the last level to start by each row.
    """
    margin = metric.window_side - 1
    width = _tile_width(margin)
    columns = []
    for owner, (_, level) in enumerate(levels):
        stacks = [np.asarray(x).reshape(-1, *level.size) for x in level.each]
        if level.size[1] < min(level.size[0], width):  # turned, it wastes less of a tile
            stacks = [x.mT for x in stacks]
        size = stacks[0].shape[1:]
        planes = [plane for stack in stacks for plane in stack]
        columns += [(owner, [x[tile.region] for x in planes]) for tile in tiles_of(size, (size[0], width), 0, margin)]
    heights = [len(planes[0]) for _, planes in columns]
    height = _tile_height(sum(heights) - margin)
    dtype = np.result_type(np.uint16, *{x.dtype for _, level in levels for x in level.each})

    def filled(pieces: list[Piece]) -> tuple[np.ndarray, ...]:
        tile = np.zeros((len(columns[0][1]), height + margin, width), dtype)
        about_rows = np.zeros((3, height + margin), np.float32)
        owners = np.empty(height, np.intp)
        for column, top, rows, row in pieces:
            owner, planes = columns[column]
            number, level = levels[owner]
            real_width = planes[0].shape[1]
            for part, plane in zip(tile, planes, strict=True):
                part[row : row + rows + margin, :real_width] = plane[top : top + rows + margin]
            about_rows[0, row : row + rows] = real_width - margin
            about_rows[1, row:] = number
            about_rows[2, row:] = 1 / level.summed
            owners[row:] = owner
        return tile, about_rows, owners

    return map(filled, packed(heights, height, margin))


def _tile_width(margin: int) -> int:
    """In pixels. A 3x3 window is one loop over the places, while a larger one first goes down the pixels."""
    return device_profile().metric_tile_width + (margin if margin == 2 else 0)


def _tile_height(rows: int) -> int:
    """The one that takes least time. A small image would leave most of a tall tile empty."""
    profile = device_profile()
    return min(profile.metric_tile_heights, key=lambda tall: ceil_div(rows, tall) * (tall + profile.metric_call_rows))


@partial(jit_for_short_loops, static_argnums=(0, 1))
def _row_sums(metric: LocalMetric, layout: tuple[tuple[int, ...], ...], tile: Array, about_rows: Array) -> Array:
    """`[sums, rows]`: of the weight, of each weighted term, and of their squares if the metric needs a variance."""
    rows, columns = (side - metric.window_side + 1 for side in tile.shape[1:])
    counts, numbers, shares = about_rows[..., None]
    ends = np.cumsum([math.prod(shape) for shape in layout])
    planes = [
        (tile[end - math.prod(shape) : end] * shares[None]).reshape(*shape, *tile.shape[1:])
        for shape, end in zip(layout, ends, strict=True)
    ]
    patch = Patch(planes, numbers[:rows], tile_moments)
    terms = metric.local(patch)
    if metric.needs_variance:
        terms = [*terms, *(term**2 for term in terms)]
    is_real = jnp.arange(columns)[None] < counts[:rows].astype(jnp.int32)

    def summed(term: Array) -> Array:
        return jnp.where(jnp.broadcast_to(is_real, term.shape), term, 0).sum(axis=-1).reshape(-1, rows)

    if (weight := metric.weight(patch)) is None:
        return jnp.concatenate([counts[:rows].T, *map(summed, terms)])
    return jnp.concatenate([summed(weight), *(summed(term * jnp.broadcast_to(weight, term.shape)) for term in terms)])
