"""LPIPS and DISTS as scorers."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa.images.views import JAX_VIEWS, NUMPY_VIEWS
from jiqa.metrics.backbones import Params
from jiqa.metrics.distance import Distance, summed_at
from jiqa.metrics.tiling import Moments, Tile, combined, joined, stacked
from jiqa.scoring.backend import Details, QualityMap
from jiqa.scoring.built_in import MetricBackend, parse_options
from jiqa.scoring.catalogue import BuiltIn
from jiqa.scoring.options import ValidatedPair
from jiqa.scoring.queue import Pending, Queue
from jiqa.scoring.tile_batches import Comparison, DeviceParams, TileBatcher, cores, geometry_of, programs
from jiqa.support.errors import InputError

_RESIZED_SIDE = 256
_OPTIONS = {"weights": str, "precision": Literal["float32", "bfloat16"]}


@dataclass(frozen=True, eq=False)
class PerceptualBackend(MetricBackend):
    """Runs any `Distance`."""

    name: str
    module: Distance
    variables: Params
    resizes: bool

    @classmethod
    def of(cls, name: str, row: BuiltIn, definition: Any, given: Mapping[str, Any], precision: str) -> Self:
        options, own = parse_options(name, {"precision": precision, **given}, {**_OPTIONS, **row.options})
        weights = own.pop("weights", None)
        resizes = own.pop("resize", False)
        dtype = jnp.dtype(own.pop("precision", precision))
        module = definition(dtype=dtype, **own)
        return cls(row, options, name, module, module.pretrained(weights), resizes)

    @property
    def smallest_side(self) -> int:
        return self.module._formula.smallest_side

    @cached_property
    def _on_devices(self) -> DeviceParams:
        return DeviceParams(self.module._formula, self.variables["params"])

    def loss(self, images: ArrayLike, reference: Any, mask: ArrayLike | None) -> Array:
        """The distance itself."""
        pictures = [self.options.traced(each) for each in (images, reference)]
        region = self.options.traced_mask(mask, jnp.shape(images))
        if size := self._resized_size(pictures[0].shape[-3:-1], region):
            pictures = [JAX_VIEWS.resized(picture, size) for picture in pictures]
        return jnp.asarray(_apply(self.module, self.variables, *pictures, region))

    def _resized_size(self, size: tuple[int, ...], mask: Any) -> tuple[int, ...]:
        if self.resizes and mask is not None:
            raise InputError(f"{self.name} cannot both resize and take a mask. Resize the images and the mask first.")
        if not self.resizes or min(size) <= _RESIZED_SIDE:
            return ()
        return tuple(_RESIZED_SIDE * side // min(size) for side in size)

    def prepare(self, pair: ValidatedPair) -> Comparison:
        pair.image.require_colour()
        image, reference = (np.ascontiguousarray(raster.exact()) for raster in pair.rasters)
        if size := self._resized_size(pair.image.size, pair.mask):
            image = NUMPY_VIEWS.resized(image, size)
            reference = NUMPY_VIEWS.resized(reference, size)
        return Comparison(image, reference, hashlib.sha256(reference.data).digest(), pair.mask)

    def _moments_queue(self) -> Callable[[Comparison], Pending]:
        queue = Queue(TileBatcher(self.module._formula, self.module.dtype, self._on_devices))
        return lambda comparison: queue.add(comparison).then(_of_whole_image)

    def queue(self) -> Callable[[Any], Pending]:
        moments_of = self._moments_queue()
        return lambda comparison: moments_of(comparison).then(self._details)

    def _details(self, moments: Moments) -> Details:
        if not moments.count.any():
            return {"score": np.nan}
        return {"score": float(_distance(self.module._formula.distance, self._on_devices.copies[0], moments)[0])}

    def quality_map(self, pair: ValidatedPair) -> QualityMap:
        comparison = self.prepare(pair)._replace(mask=None)
        whole = self._moments_queue()(comparison).result()
        size = comparison.image.shape[:2]
        tiles = self.module._formula.tiles(size)
        by_level = zip(*(self._local_in_core(comparison, tile, whole) for tile in tiles), strict=True)
        local = summed_at([joined(tiles, parts)[None] for parts in by_level], size)
        return QualityMap(1 - np.asarray(local)[0], None, self.row.map_label, self.row.map_limits)

    def _local_in_core(self, comparison: Comparison, tile: Tile, whole: Moments) -> list[np.ndarray]:
        """Each level's share of the distance, at the places of one tile's core."""
        formula = self.module._formula
        program = programs(formula, jnp.dtype(self.module.dtype), tile.padded)
        params = self._on_devices.for_tiles(tile.padded)
        geometry = geometry_of([tile])
        features = program.features(params, stacked([tile], [comparison.reference]), geometry)
        local = program.local(params, stacked([tile], [comparison.image]), geometry, features, whole)
        return [
            np.asarray(plane)[0, top:bottom, left:right]
            for plane, ([(top, left)], [(bottom, right)]) in zip(local, cores(formula, geometry), strict=True)
        ]


def _of_whole_image(tiles: list[Moments]) -> Moments:
    """With a batch axis of one."""
    return Moments(*(np.float32(values[None]) for values in combined(tiles)))


@partial(jax.jit, static_argnums=0)
def _apply(module: Distance, variables: Params, *arguments: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return module.apply(variables, *arguments)


@partial(jax.jit, static_argnums=0)
def _distance(distance: Callable[..., Array], params: Params, moments: Moments) -> Array:
    return distance(params, moments)
