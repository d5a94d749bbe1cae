"""The scorer of a saved model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jiqa.images.views import JAX_VIEWS
from jiqa.models.classical import Fitted
from jiqa.models.variables import Variables
from jiqa.ops.checks import nan_if_off_scale
from jiqa.scoring.backend import Backend, Details, QualityMap
from jiqa.scoring.batching import BatchedNetwork, CropList, outputs_of
from jiqa.scoring.maps import fault_map, window_map
from jiqa.scoring.model import Model
from jiqa.scoring.options import ScorerOptions, ValidatedPair
from jiqa.scoring.queue import Pending
from jiqa.scoring.readouts import FaultPenalisedScore
from jiqa.scoring.scorer import Scorer
from jiqa.support.errors import InputError

_Prepared = tuple[list[CropList], tuple[int, ...]]  # the network's arguments, and the image's size


def model_scorer(
    name: str,
    model: Model,
    options: ScorerOptions | None = None,
    dtype: DTypeLike = jnp.float32,
    known_outputs: Callable[..., Pending] | None = None,
) -> Scorer:
    """`known_outputs` may stand in for running the network on an image's crops, where its results are at hand."""
    options = options or ScorerOptions()
    return Scorer(
        name=name,
        higher_is_better=model.scale is not None,
        score_range=(0.0, 100.0 if model.scale else math.inf),
        needs_reference=model.network().needs_reference,
        smallest_side=model.policy.smallest_side(model.crop),
        has_map=model.policy.placement != "whole",
        backend=ModelBackend(name, model, options, dtype, known_outputs),
        options=options,
        names_faults=isinstance(model.readout, FaultPenalisedScore),
        training_data=model.training_data,
    )


@dataclass(frozen=True, eq=False)
class ModelBackend(Backend):
    name: str
    model: Model
    options: ScorerOptions
    dtype: DTypeLike
    known_outputs: Callable[..., Pending] | None

    @cached_property
    def _summary(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """What a classical model works out on the host, so that nothing is compiled for each size of image."""
        network = self.model.network()
        return network.summary if isinstance(network, Fitted) else None

    @cached_property
    def _batched(self) -> BatchedNetwork:
        if self._summary:
            return BatchedNetwork(self.model.network(), self.model.variables, forward=_from_summaries, any_size=True)
        return self.model.batched(self.dtype)

    def prepare(self, pair: ValidatedPair) -> _Prepared:
        views_of = partial(self.model.policy.views, side=self.model.crop)
        views: list[CropList] = [raster.learned_views(views_of) for raster in pair.rasters]
        if self._summary:
            views = [[self._summary(view) for view in views[0]]]
        return views, pair.image.size

    def queue(self) -> Callable[[Any], Pending]:
        outputs = self.known_outputs or self._batched.queue()
        return lambda prepared: outputs(*prepared[0]).then(partial(self._details, prepared[1]))

    def quality_map(self, pair: ValidatedPair) -> QualityMap:
        if isinstance(self.model.readout, FaultPenalisedScore):
            score = self.queue()(self.prepare(pair)).result()["score"]
            return fault_map(self.model, pair.image.as_learned(), score)
        return window_map(self.model, self._batched, pair.as_learned())

    def loss(self, images: ArrayLike, reference: Any, mask: ArrayLike | None) -> Array:
        """1 - score / 100, from the same crops as the score; or the distance itself."""
        model = self.model
        pictures = [self.options.traced(images)]
        shape = pictures[0].shape
        side = model.policy.smallest_side(model.crop)
        if len(shape) < 3 or shape[-1] != 3 or min(shape[-3:-1]) < side:
            raise InputError(f"{self.name} takes [..., height, width, 3] of at least {side}x{side}; got {shape}.")
        if reference is not None:
            given = jnp.shape(images)
            if jnp.shape(reference) not in {given, given[-3:]}:
                raise InputError(f"{self.name} needs a reference of shape {given}: call loss(images, reference).")
            pictures.append(jnp.broadcast_to(self.options.traced(reference), shape))
        views = [model.policy.views(each, model.crop, JAX_VIEWS) for each in pictures]
        scores, weights = self._of_crops(outputs_of(model.network(), model.variables, *views))
        mean = jnp.average(scores, axis=-1, weights=weights)
        if reference is not None:
            mean = nan_if_off_scale(mean, pictures[1])
        return 1 - model.scale.quality(mean) if model.scale else mean

    def _details(self, size: tuple[int, int], outputs: np.ndarray) -> Details:
        model = self.model
        scores, weights = (np.asarray(values, np.float64) for values in self._of_crops(outputs))
        return {
            "score": float(model.reported(np.average(scores, weights=weights))),
            "windows": model.policy.windows(*size, model.crop),
            "quality": model.reported(scores),
            "weight": weights / weights.sum(),
            **(model.readout.details(outputs, model.scale) if model.scale else {}),
        }

    def _of_crops(self, outputs: Any) -> tuple[Any, Any]:
        """The scores and the weights of an image's crops, on the last axis."""
        scores = self.model.readout.score(outputs)
        return scores, self.model.readout.weight(outputs) * self.model.policy.shares_of_best(scores)


def _from_summaries(network: Fitted, variables: Variables, summaries: Array) -> Array:
    return jnp.asarray(network.apply(variables, summaries, method="from_summaries"))
