"""LPIPS and DISTS as scorers."""

import hashlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from PIL import Image

from jiqa import ops
from jiqa.models.perceptual import DISTS, LPIPS
from jiqa.models.perceptual.backbones import Params
from jiqa.models.perceptual.distance import Distance, Moments, summed_at
from jiqa.scoring.catalogue import PERCEPTUAL
from jiqa.scoring.pending import Pending
from jiqa.scoring.reading import Checked, Reading
from jiqa.scoring.scorer import QualityMap, Scorer
from jiqa.scoring.tile_queue import Comparison, DeviceParams, TileQueue, cores, geometry_of, programs, stacked
from jiqa.scoring.tiles import tiles_of
from jiqa.support.errors import InputError

_RESIZED_SIDE = 256


class _Options(Reading, frozen=True):
    weights: str = ""
    precision: Literal["float32", "bfloat16"] = "float32"


class _LPIPSOptions(_Options, frozen=True):
    net: Literal["alex", "vgg"] = "alex"


class _DISTSOptions(_Options, frozen=True):
    resize: bool = False  # a longer shorter side to 256, as its authors' script does


class PerceptualScorer(Scorer):
    has_map = True
    _takes_mask = True
    _reading: _Options

    def __init__(self, name: str) -> None:
        self.name = name
        _, self.score_range, self.higher_is_better, self.needs_reference = PERCEPTUAL[name]
        self._reading = _LPIPSOptions() if name == "lpips" else _DISTSOptions()

    def _finish_loading(self) -> None:
        options = self._reading
        dtype = jnp.dtype(options.precision)
        self._module: Distance = (
            LPIPS(options.net, dtype=dtype) if isinstance(options, _LPIPSOptions) else DISTS(dtype=dtype)
        )
        self._variables = self._module.pretrained(options.weights)
        self._resizes = isinstance(options, _DISTSOptions) and options.resize
        self.smallest_side = self._module._formula.smallest_side

    @cached_property
    def _on_devices(self) -> DeviceParams:
        return DeviceParams(self._module._formula, self._variables["params"])

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without the state that belongs to this process's devices."""
        return {name: value for name, value in vars(self).items() if name != "_on_devices"}

    def loss(self, images: ArrayLike, reference: ArrayLike | None = None, *, mask: ArrayLike | None = None) -> Array:
        """The distance itself."""
        if reference is None:
            raise InputError(f"{self.name} needs a reference: call loss(images, reference).")
        pictures = [self._reading.traced(each) for each in (images, reference)]
        region = self._reading.traced_mask(self._mask if mask is None else mask, jnp.shape(images))
        if size := self._resized_size(pictures[0].shape[-3:-1], region):
            floats = map(ops.to_unit_range, pictures)
            pictures = [jax.image.resize(x, (*x.shape[:-3], *size, x.shape[-1]), "bilinear") for x in floats]
        return jnp.asarray(_apply(self._module, self._variables, *pictures, region))

    def _resized_size(self, size: tuple[int, ...], mask: Any) -> tuple[int, ...]:
        if self._resizes and mask is not None:
            raise InputError(f"{self.name} cannot both resize and take a mask. Resize the images and the mask first.")
        if not self._resizes or min(size) <= _RESIZED_SIDE:
            return ()
        return tuple(_RESIZED_SIDE * side // min(size) for side in size)

    def _prepare(self, pair: Checked) -> Comparison:
        pair.image.require_colour()
        image, reference = (np.ascontiguousarray(raster.exact()) for raster in pair.rasters)
        if size := self._resized_size(pair.image.size, pair.mask):
            image = _resized(image, size)
            reference = _resized(reference, size)
        return Comparison(image, reference, hashlib.sha256(reference.data).digest(), pair.mask)

    def _tile_queue(self) -> TileQueue:
        return TileQueue(self._module._formula, self._module.dtype, self._on_devices)

    def _queue(self) -> Callable[[Any], Pending]:
        queue = self._tile_queue()
        return lambda comparison: queue.add(comparison).then(self._score)

    def _score(self, moments: Moments) -> float:
        if not moments.count.any():
            return np.nan
        return float(_distance(self._module._formula.distance, self._on_devices.copies[0], moments)[0])

    def _details(self, pair: Checked) -> dict[str, Any]:
        return {"score": self._queue()(self._prepare(pair)).result()}

    def _map(self, pair: Checked) -> QualityMap:
        comparison = self._prepare(pair)._replace(mask=None)
        whole = self._tile_queue().add(comparison).result()
        formula = self._module._formula
        size = comparison.image.shape[:2]
        rows: dict[int, list[list[np.ndarray]]] = {}  # for each row of tiles, each tile's core at each level
        for tile in tiles_of(size, formula.longest_tile):
            program = programs(formula, jnp.dtype(self._module.dtype), tile.padded)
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


def _resized(picture: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    height, width = size
    bands = [
        Image.fromarray(band).resize((width, height), Image.Resampling.BILINEAR) for band in picture.transpose(2, 0, 1)
    ]
    return np.stack([np.asarray(band) for band in bands], axis=-1)
