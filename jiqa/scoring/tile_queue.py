"""Runs LPIPS or DISTS on the tiles of many images, on all of this host's devices.

Images with the same reference wait for each other, so that its features are computed once. Tiles of one size always
go through the same programs, so a score does not depend on the other images.
"""

import functools
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.models.perceptual import backbones
from jiqa.models.perceptual.backbones import Params
from jiqa.models.perceptual.distance import Formula, Moments
from jiqa.ops.products import jit_with_fast_products
from jiqa.scoring.pending import Pending
from jiqa.scoring.tiles import Tile, tiles_of
from jiqa.support.machine import release_memory

Item = TypeVar("Item")

_ACCELERATOR_PIXELS = 2**20  # in a call
_MOST_TILES = 32  # in a call
_USUAL_WAITING_PIXELS = 2**22  # for each device
_MOST_WAITING_PIXELS = 2**26


class Comparison(NamedTuple):
    image: np.ndarray
    reference: np.ndarray
    reference_digest: bytes
    mask: np.ndarray | None


class Programs(NamedTuple):
    """Their `geometry` is `[n, 3, 2]`: each tile's size, and its core's start and end."""

    features: Any  # (params, references, geometry)
    moments: Any  # (params, images, geometry, the references' features, masks)
    local: Any  # (params, images, geometry, the references' features, the whole image's moments)


@functools.lru_cache(32)
def programs(formula: Formula, dtype: Any, padded: tuple[int, ...]) -> Programs:
    """Programs for each size, so that the code for sizes no longer in use can be freed."""

    def features(params: Params, images: Array, geometry: Array) -> list[Array]:
        with jax.default_matmul_precision("highest"):  # or float32 would round differently on each kind of device
            return backbones.features(formula.levels, params, images, dtype, geometry[:, 0])

    def moments(params: Params, images: Array, geometry: Array, ys: list[Array], masks: Any) -> Moments:
        xs = features(params, images, geometry)
        counted = [backbones.within(x, *core) for x, core in zip(xs, cores(formula, geometry), strict=True)]
        if masks is not None:
            counted = list(map(jnp.logical_and, counted, backbones.masks(formula.levels, masks)))
        return formula.moments(params, xs, ys, counted)

    def local(params: Params, images: Array, geometry: Array, ys: list[Array], whole: Moments) -> list[Array]:
        return formula.local(params, features(params, images, geometry), ys, whole)

    return Programs(*(jit_with_fast_products(function, dtype) for function in (features, moments, local)))


def cores(formula: Formula, geometry: Any) -> Iterator[tuple[Any, Any]]:
    """At each level, the start and the end of the places that count."""
    size, start, end = geometry[:, 0], geometry[:, 1], geometry[:, 2]
    for level in formula.levels:
        for step in level:
            size = step.reduced(size)
            start = start // step.stride
            end = end // step.stride
        yield start, end.clip(max=size)


def tiles_in_a_call(formula: Formula, padded: tuple[int, ...]) -> int:
    pixels = formula.cpu_pixels if jax.default_backend() == "cpu" else _ACCELERATOR_PIXELS
    return min(max(pixels // math.prod(padded), 1), _MOST_TILES)


def geometry_of(tiles: Sequence[Tile]) -> np.ndarray:
    return np.array([(tile.size, tile.start, tile.end) for tile in tiles], np.int32)


def stacked(tiles: Sequence[Tile], pictures: Sequence[np.ndarray]) -> np.ndarray:
    batch = np.zeros((len(tiles), *tiles[0].padded, *pictures[0].shape[2:]), pictures[0].dtype)
    for tile, picture, row in zip(tiles, pictures, batch, strict=True):
        tile.cut(picture, row)
    return batch


@dataclass
class _Job:
    parts: list[tuple[Moments, int]] = field(default_factory=list)  # the call that holds each tile's, and its row

    def moments(self) -> Moments:
        """The whole image's moments, with a batch axis of one."""
        rows = [[np.asarray(values)[row] for values in call] for call, row in self.parts]
        counts, means, variances = np.array(rows, np.float64).swapaxes(0, 1)
        count = counts.sum(axis=0, keepdims=True)
        shares = counts / np.maximum(count, 1)
        mean = (shares * means).sum(axis=0, keepdims=True)
        variance = (shares * (variances + (means - mean) ** 2)).sum(axis=0, keepdims=True)
        return Moments(np.float32(count), np.float32(mean), np.float32(variance))


class _Waiting(NamedTuple):
    comparison: Comparison
    job: _Job


_Group = list[_Waiting]  # with one reference


class DeviceParams:
    """A metric's parameters on each of this host's devices, in the form that is quickest there."""

    def __init__(self, formula: Formula, params: Params) -> None:
        self._formula = formula
        self._is_cpu = jax.default_backend() == "cpu"
        devices = jax.local_devices()[: 1 if self._is_cpu else None]  # a CPU's devices share its cores
        self.copies = [jax.device_put(params, device) for device in devices]
        self._prepared = functools.lru_cache(2)(functools.partial(_prepared, self.copies[0]))

    def for_tiles(self, padded: tuple[int, ...], turn: int = 0) -> Params:
        if self._is_cpu:
            count = tiles_in_a_call(self._formula, padded)
            return self._prepared(backbones.cpu_plan(self._formula.levels, count, padded))
        return self.copies[turn % len(self.copies)]


@functools.partial(jax.jit, static_argnums=1)
def _prepared(params: Params, plan: backbones.Plan) -> Params:
    return backbones.with_prepared_kernels(params, plan, for_gradients=False)


class TileQueue:
    """Gathers tiles into calls. It is not safe to share among threads."""

    def __init__(self, formula: Formula, dtype: Any, params: DeviceParams) -> None:
        self._formula = formula
        self._dtype = dtype
        self._params = params
        self._turns = itertools.count()
        self._devices = len(params.copies)
        self._groups: dict[tuple[Any, ...], _Group] = defaultdict(list)
        self._waiting_pixels = 0
        self._under_way: deque[Moments] = deque()
        self._last_size: tuple[int, ...] = ()

    def add(self, comparison: Comparison) -> Pending:
        """Queue a comparison, and return its pending moments."""
        image, reference, digest, _ = comparison
        key = (image.shape, image.dtype, reference.dtype, digest)
        limit = _MOST_WAITING_PIXELS if key in self._groups else _USUAL_WAITING_PIXELS * self._devices
        if self._waiting_pixels >= min(limit, _MOST_WAITING_PIXELS):
            self._send()
        job = _Job()
        self._groups[key].append(_Waiting(comparison, job))
        self._waiting_pixels += image[..., 0].size

        def result() -> Moments:
            if not job.parts:
                self._send()
            return job.moments()

        return Pending(lambda: bool(job.parts), result)

    def _send(self) -> None:
        alike = defaultdict(list)
        for (shape, *dtypes, _), group in self._groups.items():
            for tile in tiles_of(shape[:2], self._formula.longest_tile):
                alike[tile.padded, *dtypes].append((tile, group))
        self._groups.clear()
        self._waiting_pixels = 0
        by_area = sorted(alike.items(), key=lambda item: math.prod(item[0][0]))  # so that kernels are prepared once
        for (padded, *_), tiles in by_area:
            count = tiles_in_a_call(self._formula, padded)
            for start in range(0, len(tiles), count):
                self._run(padded, tiles[start : start + count], count)

    def _run(self, padded: tuple[int, ...], references: list[tuple[Tile, _Group]], count: int) -> None:
        program = programs(self._formula, self._dtype, padded)
        params = self._params.for_tiles(padded, next(self._turns))
        tiles, groups = zip(*_filled(references, count), strict=True)
        originals = [group[0].comparison.reference for group in groups]
        batch = stacked(tiles, originals)
        self._wait_for_room()
        self._release_holes(tiles[0])
        features = program.features(params, batch, geometry_of(tiles))
        work = [(row, tile, *member) for row, (tile, group) in enumerate(references) for member in group]
        for start in range(0, len(work), count):
            real = work[start : start + count]
            rows, tiles, comparisons, _ = zip(*_filled(real, count), strict=True)
            images = stacked(tiles, [each.image for each in comparisons])
            masks = None if comparisons[0].mask is None else stacked(tiles, [each.mask for each in comparisons])
            is_in_order = rows[: len(real)] == tuple(range(len(real)))
            self._wait_for_room()
            own = features if is_in_order else _rows_of(features, np.int32(rows))
            moments = program.moments(params, images, geometry_of(tiles), own, masks)
            for place, (*_, job) in enumerate(real):
                job.parts.append((moments, place))
            self._under_way.append(moments)

    def _release_holes(self, tile: Tile) -> None:
        """On a CPU, a large image's tiles and changes of size leave holes in the heap, which can double the memory."""
        is_new_size = self._last_size not in {(), tile.padded}
        self._last_size = tile.padded
        if jax.default_backend() == "cpu" and (is_new_size or any(tile.origin)):
            release_memory()

    def _wait_for_room(self) -> None:
        """Each call under way holds its tiles' activations. A CPU would run two at once, and be no faster."""
        most = 1 if jax.default_backend() == "cpu" else 2 * self._devices
        while len(self._under_way) >= most:
            jax.block_until_ready(self._under_way.popleft())


@jax.jit
def _rows_of(features: list[Array], rows: Array) -> list[Array]:
    return [level[rows] for level in features]


def _filled(items: list[Item], count: int) -> list[Item]:
    return items + items[:1] * (count - len(items))
