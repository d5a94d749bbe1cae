"""LPIPS and DISTS as scorers."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa.images.views import JAX_VIEWS, NUMPY_VIEWS
from jiqa.models.perceptual import DISTS, LPIPS
from jiqa.models.perceptual.backbones import Params
from jiqa.models.perceptual.distance import Distance, Moments, summed_at
from jiqa.scoring.backend import Backend, Details, QualityMap
from jiqa.scoring.catalogue import PERCEPTUAL
from jiqa.scoring.options import ScorerOptions, ValidatedPair
from jiqa.scoring.queue import Pending, Queue
from jiqa.scoring.scorer import Scorer
from jiqa.scoring.tile_batches import (
    Comparison,
    DeviceParams,
    TileBatcher,
    cores,
    geometry_of,
    pooled,
    programs,
    stacked,
)
from jiqa.scoring.tiles import tiles_of
from jiqa.support.errors import InputError

_RESIZED_SIDE = 256


class _Options(ScorerOptions, frozen=True):
    weights: str = ""
    precision: Literal["float32", "bfloat16"] = "float32"


class _LPIPSOptions(_Options, frozen=True):
    net: Literal["alex", "vgg"] = "alex"


class _DISTSOptions(_Options, frozen=True):
    resize: bool = False  # a longer shorter side to 256, as its authors' script does


def perceptual_scorer(name: str, given: Mapping[str, Any], precision: str) -> Scorer:
    kind = _LPIPSOptions if name == "lpips" else _DISTSOptions
    options = kind.parsed(name, {"precision": precision, **given})
    dtype = jnp.dtype(options.precision)
    module = LPIPS(options.net, dtype=dtype) if isinstance(options, _LPIPSOptions) else DISTS(dtype=dtype)
    _, score_range, higher_is_better, needs_reference = PERCEPTUAL[name]
    return Scorer(
        name=name,
        higher_is_better=higher_is_better,
        score_range=score_range,
        needs_reference=needs_reference,
        smallest_side=module._formula.smallest_side,
        has_map=True,
        backend=_PerceptualBackend(name, module, module.pretrained(options.weights), options),
        options=options,
        takes_mask=True,
    )


@dataclass(frozen=True, eq=False)
class _PerceptualBackend(Backend):
    name: str
    module: Distance
    variables: Params
    options: _Options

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
        resizes = isinstance(self.options, _DISTSOptions) and self.options.resize
        if resizes and mask is not None:
            raise InputError(f"{self.name} cannot both resize and take a mask. Resize the images and the mask first.")
        if not resizes or min(size) <= _RESIZED_SIDE:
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
        return lambda comparison: queue.add(comparison).then(pooled)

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
        formula = self.module._formula
        size = comparison.image.shape[:2]
        rows: dict[int, list[list[np.ndarray]]] = {}  # for each row of tiles, each tile's core at each level
        for tile in tiles_of(size, formula.longest_tile):
            program = programs(formula, jnp.dtype(self.module.dtype), tile.padded)
            params = self._on_devices.for_tiles(tile.padded)
            geometry = geometry_of([tile])
            features = program.features(params, stacked([tile], [comparison.reference]), geometry)
            local = program.local(params, stacked([tile], [comparison.image]), geometry, features, whole)
            parts = [
                np.asarray(plane)[0, top:bottom, left:right]
                for plane, ([(top, left)], [(bottom, right)]) in zip(local, cores(formula, geometry), strict=True)
            ]
            rows.setdefault(tile.origin[0], []).append(parts)
        levels = range(len(formula.levels))
        planes = [np.block([[parts[level] for parts in row] for row in rows.values()])[None] for level in levels]
        return QualityMap(1 - np.asarray(summed_at(planes, size))[0], None, "1 - distance", (0.4, 1.0))


@partial(jax.jit, static_argnums=0)
def _apply(module: Distance, variables: Params, *arguments: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return module.apply(variables, *arguments)


@partial(jax.jit, static_argnums=0)
def _distance(distance: Callable[..., Array], params: Params, moments: Moments) -> Array:
    return distance(params, moments)
