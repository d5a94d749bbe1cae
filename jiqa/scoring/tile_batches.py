"""Runs LPIPS or DISTS on the tiles of many images, on all of this host's devices.

Images with the same reference wait for each other, so that its features are computed once. Tiles of one size always
go through the same programs, so a score does not depend on the other images.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.metrics import backbones
from jiqa.metrics.backbones import Params
from jiqa.metrics.distance import Formula
from jiqa.metrics.tiling import Moments, Tile, stacked
from jiqa.ops.cpu.compiler import jit_with_fast_products
from jiqa.scoring.queue import Batcher, Call
from jiqa.support.devices import device_profile
from jiqa.support.machine import release_memory

Item = TypeVar("Item")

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
    return min(max(formula.pixels_in_a_call // math.prod(padded), 1), device_profile().most_perceptual_tiles)


def geometry_of(tiles: Sequence[Tile]) -> np.ndarray:
    return np.array([(tile.size, tile.start, tile.end) for tile in tiles], np.int32)


class DeviceParams:
    """A metric's parameters on each of this host's devices, in the form that is quickest there."""

    def __init__(self, formula: Formula, params: Params) -> None:
        self._formula = formula
        self._on_host = device_profile().runs_on_host
        devices = jax.local_devices()[: 1 if self._on_host else None]
        self.copies = [jax.device_put(params, device) for device in devices]
        self._prepared = functools.lru_cache(2)(functools.partial(_prepared, self.copies[0]))

    def for_tiles(self, padded: tuple[int, ...], turn: int = 0) -> Params:
        if self._on_host:
            count = tiles_in_a_call(self._formula, padded)
            return self._prepared(backbones.cpu_plan(self._formula.levels, count, padded))
        return self.copies[turn % len(self.copies)]


@functools.partial(jax.jit, static_argnums=1)
def _prepared(params: Params, plan: backbones.Plan) -> Params:
    return backbones.with_prepared_kernels(params, plan, for_gradients=False)


class TileBatcher(Batcher[Comparison]):
    """Its calls give each tile's moments. It is for one queue."""

    def __init__(self, formula: Formula, dtype: Any, params: DeviceParams) -> None:
        self._formula = formula
        self._dtype = dtype
        self._params = params
        self._batch_pixels = device_profile().perceptual_batch_pixels * len(params.copies)
        self.most_load = Fraction(_MOST_WAITING_PIXELS, self._batch_pixels)
        self._turns = itertools.count()
        self._last_size: tuple[int, ...] = ()

    @property
    def calls_under_way(self) -> int:
        return device_profile().perceptual_calls_under_way * len(self._params.copies)

    def load(self, item: Comparison) -> Fraction:
        return Fraction(math.prod(item.image.shape[:2]), self._batch_pixels)

    def group(self, item: Comparison) -> Hashable:
        return item.image.shape, item.image.dtype, item.reference.dtype, item.reference_digest

    def calls(self, items: Sequence[Comparison]) -> Iterator[Call]:
        groups = defaultdict(list)
        for number, item in enumerate(items):
            groups[self.group(item)].append(number)
        alike = defaultdict(list)
        for numbers in groups.values():
            image, reference, *_ = items[numbers[0]]
            for tile in self._formula.tiles(image.shape[:2]):
                alike[tile.padded, image.dtype, reference.dtype].append((tile, numbers))
        by_area = sorted(alike.items(), key=lambda item: math.prod(item[0][0]))  # so that kernels are prepared once
        for (padded, *_), tiles in by_area:
            count = tiles_in_a_call(self._formula, padded)
            for start in range(0, len(tiles), count):
                yield from self._calls_against(tiles[start : start + count], count, items)

    def _calls_against(
        self, references: list[tuple[Tile, list[int]]], count: int, items: Sequence[Comparison]
    ) -> Iterator[Call]:
        """For one call's worth of the references' tiles, each with the numbers of its items."""
        own_tiles, groups = zip(*_filled(references, count), strict=True)
        program = programs(self._formula, self._dtype, own_tiles[0].padded)
        params = self._params.for_tiles(own_tiles[0].padded, next(self._turns))
        originals = stacked(own_tiles, [items[numbers[0]].reference for numbers in groups])

        @functools.cache
        def features() -> list[Array]:
            self._release_holes(own_tiles[0])
            return list(program.features(params, originals, geometry_of(own_tiles)))

        def moments(images: np.ndarray, geometry: np.ndarray, rows: Any, masks: np.ndarray | None) -> Any:
            return program.moments(
                params, images, geometry, features() if rows is None else _rows_of(features(), rows), masks
            )

        work = [(row, tile, number) for row, (tile, numbers) in enumerate(references) for number in numbers]
        for start in range(0, len(work), count):
            used = min(count, len(work) - start)
            rows, tiles, numbers = zip(*_filled(work[start : start + count], count), strict=True)
            images = stacked(tiles, [items[number].image for number in numbers])
            masks = None if items[numbers[0]].mask is None else stacked(tiles, [items[n].mask for n in numbers])
            order = None if rows[:used] == tuple(range(used)) else np.array(rows, np.int32)
            owners = list(zip(numbers, range(used), strict=False))
            yield Call(functools.partial(moments, images, geometry_of(tiles), order, masks), owners)

    def _release_holes(self, tile: Tile) -> None:
        """On a CPU, a large image's tiles and changes of size leave holes in the heap, which can double the memory."""
        is_new_size = self._last_size not in {(), tile.padded}
        self._last_size = tile.padded
        if device_profile().runs_on_host and (is_new_size or any(tile.origin)):
            release_memory()


@jax.jit
def _rows_of(features: list[Array], rows: Array) -> list[Array]:
    return [level[rows] for level in features]


def _filled(items: list[Item], count: int) -> list[Item]:
    return items + items[:1] * (count - len(items))
