"""The scorer of a saved model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa import ops
from jiqa.data.policy import cut, mirrored
from jiqa.engine.devices import local_mesh
from jiqa.engine.predict import judge, predictor
from jiqa.errors import InputError
from jiqa.methods.material import Judged, Predict
from jiqa.scoring.saved_model import SavedModel
from jiqa.scoring.scorer import QualityMap, Scorer

_USUAL_SIZE = (500, 500)
_MAP_PIXELS = 256 * 224**2  # that a map judges; in a larger image its windows thin out


class LearnedScorer(Scorer):
    """`predict` may stand in for running the network, where its results are at hand."""

    def __init__(self, name: str, model: SavedModel, predict: Predict | None = None) -> None:
        described = model.description
        self._method, self._policy, self._scale = described.method, described.policy, described.scale
        self._training_data, self._variables = described.training_data, model.variables
        self._network, self._side = (
            self._method.network(described.architecture, jnp.float32),
            described.architecture.crop,
        )
        self.name, self.smallest_side = name, self._policy.smallest_side(self._side)
        self.needs_reference = self._network.needs_reference
        self.higher_is_better = described.scale is not None
        self.score_range = (0.0, 100.0 if described.scale else math.inf)
        self.has_map = self._policy.placement != "whole"

        # A chunk holds one image's crops only, so no other image can affect its score.
        count = None if self._policy.placement == "grid" else len(self._policy.windows(*_USUAL_SIZE, self._side))
        self._predict = predict or predictor(self._method, self._network, local_mesh(count), count)(model.variables)

    def loss(self, images: ArrayLike, reference: ArrayLike | None = None) -> Array:
        """1 - score / 100, from the same crops as the score; or the distance itself."""
        pictures, side = [jnp.asarray(images)], self.smallest_side
        shape = pictures[0].shape
        if len(shape) < 3 or shape[-1] != 3 or min(shape[-3:-1]) < side:
            raise InputError(f"{self.name} takes [..., height, width, 3] of at least {side}x{side}; got {shape}.")
        if self.needs_reference:
            if reference is None or jnp.shape(reference) not in {shape, shape[-3:]}:
                raise InputError(f"{self.name} needs a reference of shape {shape}: call loss(images, reference).")
            pictures.append(jnp.broadcast_to(reference, shape))
        judged = judge(self._method, self._network, self._variables, *map(self._traced_views, pictures))
        mean = jnp.average(judged.score, axis=-1, weights=judged.weight * self._policy.shares_of_best(judged.score))
        return 1 - self._scale.quality(mean) if self._scale else mean

    def _traced_views(self, images: Array) -> Array:
        """[..., views, height, width, 3]"""

        def whole(size: tuple[int, ...]) -> Array:
            shape = (*images.shape[:-3], *size, 3)
            return (jax.image.resize(ops.to_unit_range(images), shape, "bilinear") if size else images)[
                ..., None, :, :, :
            ]

        if self._policy.placement == "whole":
            return whole(self._policy.size)
        images = mirrored(images, self._side)
        windows, offsets = self._windows(images)[: -1 if self._policy.overview else None], np.arange(self._side)
        rows, columns = windows[:, 0, None] + offsets, windows[:, 1, None] + offsets
        crops = images[..., rows[:, :, None], columns[:, None, :], :]
        if not self._policy.overview:
            return crops
        return jnp.concatenate([ops.to_unit_range(crops), whole((self._side, self._side))], axis=-4)

    def _score(self, pixels: np.ndarray, reference: np.ndarray | None) -> float:
        return float(self._reported(self._judged(pixels, reference).pooled()))

    def _details(self, pixels: np.ndarray, reference: np.ndarray | None) -> dict[str, Any]:
        judged = self._judged(pixels, reference)
        return {
            "score": float(self._reported(judged.pooled())),
            "windows": self._windows(pixels),
            "quality": self._reported(np.float64(judged.score)),
            "weight": judged.weight / judged.weight.sum(dtype=np.float64),
            **self._method.details(judged.outputs),
        }

    def _map(self, pixels: np.ndarray, reference: np.ndarray | None) -> QualityMap:
        """Each cell is the mean of the overlapping windows that cover it."""
        side = self._side
        pictures = [mirrored(picture, side) for picture in (pixels, reference) if picture is not None]
        height, width, _ = pictures[0].shape
        stride = max(side / 4, min(side, 16), side * math.sqrt(height * width / _MAP_PIXELS))
        (tops, down), (lefts, across) = (_covering(size, side, stride) for size in (height, width))
        windows = [[top, left, side, side] for top in tops for left in lefts]
        judged = self._predict(*(cut(picture, windows) for picture in pictures))
        score, weight = (down @ np.reshape(part, (len(tops), -1)) @ across.T for part in (judged.score, judged.weight))
        relative_weight = weight / weight.mean() if np.ptp(judged.weight) else None
        return QualityMap(self._reported(score), relative_weight, "quality", (0.0, 100.0))

    def _judged(self, pixels: np.ndarray, reference: np.ndarray | None) -> Judged:
        pictures = (picture for picture in (pixels, reference) if picture is not None)
        judged = self._predict(*(self._policy.views(picture, self._side) for picture in pictures))
        return judged._replace(weight=judged.weight * self._policy.shares_of_best(judged.score))

    def _windows(self, images: Any) -> np.ndarray:
        return self._policy.windows(images.shape[-3], images.shape[-2], self._side)

    def _reported(self, scores: Any) -> Any:
        return 100 * self._scale.quality(scores) if self._scale else scores


def _covering(size: int, side: int, stride: float) -> tuple[list[int], np.ndarray]:
    """Along one axis: where the windows start, and [cells, windows] of each one's share in each cell."""
    starts = np.linspace(0, size - side, math.ceil((size - side) / stride) + 1).round().astype(int)
    cells = math.ceil(size / stride)
    distances = np.abs((np.arange(cells)[:, None] + 0.5) * size / cells - (starts + side / 2))
    covers = distances <= np.maximum(distances.min(axis=1, keepdims=True), side / 2)
    return starts.tolist(), covers / covers.sum(axis=1, keepdims=True)
