"""The scorer of a saved model."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jiqa import ops
from jiqa.images.policy import cut_mirrored, mirrored
from jiqa.models.classical import Fitted
from jiqa.models.variables import Variables
from jiqa.ops.ranges import nan_if_off_scale
from jiqa.scoring.batching import BatchedNetwork, CropList, outputs_of
from jiqa.scoring.model import Model
from jiqa.scoring.pending import Pending
from jiqa.scoring.reading import Checked
from jiqa.scoring.scorer import QualityMap, Scorer
from jiqa.support.errors import InputError

_MAP_PIXELS = 256 * 224**2  # that a map looks at; in a larger image its windows thin out


class CropPredictions(NamedTuple):
    """For the crops of one image, on the last axis."""

    score: Any
    weight: Any


class LearnedScorer(Scorer):
    """`known_outputs` may stand in for running the network on an image's crops, where its results are at hand."""

    def __init__(
        self,
        name: str,
        model: Model,
        dtype: DTypeLike = jnp.float32,
        known_outputs: Callable[..., Pending] | None = None,
    ) -> None:
        self.name = name
        self.model = model
        self.smallest_side = model.policy.smallest_side(model.crop)
        network = model.network()
        self.needs_reference = network.needs_reference
        self.higher_is_better = model.scale is not None
        self.score_range = (0.0, 100.0 if model.scale else math.inf)
        self.has_map = model.policy.placement != "whole"
        self._training_data = model.training_data
        self._dtype = dtype
        self._known_outputs = known_outputs
        self._summary = network.summary if isinstance(network, Fitted) else None

    @cached_property
    def _batched(self) -> BatchedNetwork:
        if self._summary:
            return BatchedNetwork(self.model.network(), self.model.variables, forward=_from_summaries, any_size=True)
        return self.model.batched(self._dtype)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without the state that belongs to this process's devices."""
        return {name: value for name, value in vars(self).items() if name != "_batched"}

    def loss(self, images: ArrayLike, reference: ArrayLike | None = None, *, mask: ArrayLike | None = None) -> Array:
        """1 - score / 100, from the same crops as the score; or the distance itself."""
        self._refuse_mask(mask)
        pictures = [self._reading.traced(images)]
        shape = pictures[0].shape
        side = self.smallest_side
        if len(shape) < 3 or shape[-1] != 3 or min(shape[-3:-1]) < side:
            raise InputError(f"{self.name} takes [..., height, width, 3] of at least {side}x{side}; got {shape}.")
        if self.needs_reference:
            given = jnp.shape(images)
            if reference is None or jnp.shape(reference) not in {given, given[-3:]}:
                raise InputError(f"{self.name} needs a reference of shape {given}: call loss(images, reference).")
            pictures.append(jnp.broadcast_to(self._reading.traced(reference), shape))
        outputs = outputs_of(self.model.network(), self.model.variables, *map(self._traced_views, pictures))
        crops = self._predictions(outputs)
        mean = jnp.average(crops.score, axis=-1, weights=crops.weight)
        if self.needs_reference:
            mean = nan_if_off_scale(mean, pictures[1])
        return 1 - self.model.scale.quality(mean) if self.model.scale else mean

    def _traced_views(self, images: Array) -> Array:
        """[..., views, height, width, 3]"""
        policy = self.model.policy
        side = self.model.crop

        def whole(size: tuple[int, ...]) -> Array:
            shape = (*images.shape[:-3], *size, 3)
            view = jax.image.resize(ops.to_unit_range(images), shape, "bilinear") if size else images
            return view[..., None, :, :, :]

        if policy.placement == "whole":
            return whole(policy.size)
        windows = self._windows(images)[: -1 if policy.overview else None]
        height, width = (min(size, side) for size in images.shape[-3:-1])
        rows = windows[:, 0, None] + np.arange(height)
        columns = windows[:, 1, None] + np.arange(width)
        crops = images[..., rows[:, :, None], columns[:, None, :], :]
        if policy.overview:
            crops = jnp.concatenate([ops.to_unit_range(crops), whole((height, width))], axis=-4)
        return jnp.asarray(mirrored(crops, side))

    def _prepare(self, pair: Checked) -> list[CropList]:
        """The crops: as a copy that lets a large image go, unless they overlap and so are the larger."""
        views_of = partial(self.model.policy.views, side=self.model.crop)
        views = [raster.learned_views(views_of) for raster in pair.rasters]
        if self._summary:
            return [[self._summary(view) for view in views[0]]]
        values = 3 * math.prod(pair.image.size)
        return [np.stack(crops) if len(crops) * crops[0].size <= values else crops for crops in views]

    def _queue(self) -> Callable[[Any], Pending]:
        outputs = self._known_outputs or self._batched.queue().add
        return lambda crops: outputs(*crops).then(self._score)

    def _score(self, outputs: np.ndarray) -> float:
        crops = self._predictions(outputs)
        return float(self.model.reported(np.average(np.float64(crops.score), weights=np.float64(crops.weight))))

    def _details(self, pair: Checked) -> dict[str, Any]:
        outputs = self._batched(*self._prepare(pair))
        crops = self._predictions(outputs)
        return {
            "score": self._score(outputs),
            "windows": self._windows(pair.image.samples),
            "quality": self.model.reported(np.float64(crops.score)),
            "weight": np.asarray(crops.weight) / np.sum(np.float64(crops.weight)),
            **(self.model.readout.details(outputs, self.model.scale) if self.model.scale else {}),
        }

    def _map(self, pair: Checked) -> QualityMap:
        """Each cell is the mean of the overlapping windows that cover it."""
        side = self.model.crop
        height, width = (max(size, side) for size in pair.image.size)
        stride = max(side / 4, min(side, 16), side * math.sqrt(height * width / _MAP_PIXELS))
        tops, down = _covering(height, side, stride)
        lefts, across = _covering(width, side, stride)
        windows = [[top, left, side, side] for top in tops for left in lefts]
        outputs = self._batched(*(cut_mirrored(picture, windows, side) for picture in pair.as_learned()))

        def in_cells(values: Any) -> np.ndarray:
            return np.asarray(down @ np.asarray(values).reshape(len(tops), -1) @ across.T)

        weights = self.model.readout.weight(outputs)
        cell_weights = in_cells(weights)
        relative_weight = cell_weights / cell_weights.mean() if np.ptp(weights) else None
        quality = self.model.reported(in_cells(self.model.readout.score(outputs)))
        return QualityMap(quality, relative_weight, "quality", (0.0, 100.0))

    def _predictions(self, outputs: Any) -> CropPredictions:
        scores = self.model.readout.score(outputs)
        return CropPredictions(scores, self.model.readout.weight(outputs) * self.model.policy.shares_of_best(scores))

    def _windows(self, images: Any) -> np.ndarray:
        return self.model.policy.windows(images.shape[-3], images.shape[-2], self.model.crop)


def _from_summaries(network: Fitted, variables: Variables, summaries: Array) -> Array:
    return jnp.asarray(network.apply(variables, summaries, method="from_summaries"))


def _covering(size: int, side: int, stride: float) -> tuple[list[int], np.ndarray]:
    """Along one axis: where the windows start, and [cells, windows] of each one's share in each cell."""
    starts = np.linspace(0, size - side, math.ceil((size - side) / stride) + 1).round().astype(int)
    cells = math.ceil(size / stride)
    distances = np.abs((np.arange(cells)[:, None] + 0.5) * size / cells - (starts + side / 2))
    covers = distances <= np.maximum(distances.min(axis=1, keepdims=True), side / 2)
    return starts.tolist(), covers / covers.sum(axis=1, keepdims=True)
