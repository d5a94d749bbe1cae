"""The scorer of a saved model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa import ops
from jiqa.data.policy import resized
from jiqa.engine.devices import local_mesh
from jiqa.engine.predict import Predictor, judge
from jiqa.errors import InputError
from jiqa.methods.material import Judged
from jiqa.scoring.saved_model import SavedModel
from jiqa.scoring.scorer import Scorer


class LearnedScorer(Scorer):
    def __init__(self, name: str, model: SavedModel) -> None:
        described = model.description
        self._method, self._policy, self._scale = described.method, described.policy, described.scale
        self._training_data, self._variables = described.training_data, model.variables
        self._network = self._method.network(described.architecture, jnp.float32)
        self.name, self.smallest_side = name, described.architecture.crop
        self.needs_reference = self._network.needs_reference
        self.higher_is_better = described.scale is not None
        self.score_range = (0.0, 100.0 if described.scale else math.inf)

        # A chunk holds one image's crops only, so no other image can affect its score.
        count = {"r2": self._policy.crops, "whole": 1, "grid": None}[self._policy.placement]
        self._predict = Predictor(self._method, self._network, local_mesh(count), count).of(model.variables)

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
        judged = judge(self._method, self._network, self._variables, *map(self._traced_crops, pictures))
        mean = jnp.average(judged.score, axis=-1, weights=judged.weight)
        return 1 - self._scale.quality(mean) if self._scale else mean

    def _traced_crops(self, images: Array) -> Array:
        """[..., crops, height, width, 3]"""
        if size := self._policy.size:
            images = jax.image.resize(ops.to_unit_range(images), (*images.shape[:-3], *size, 3), "bilinear")
        if self._policy.placement == "whole":
            return images[..., None, :, :, :]
        windows, offsets = self._windows(images), np.arange(self.smallest_side)
        rows, columns = windows[:, 0, None] + offsets, windows[:, 1, None] + offsets
        return images[..., rows[:, :, None], columns[:, None, :], :]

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

    def _judged(self, pixels: np.ndarray, reference: np.ndarray | None) -> Judged:
        pictures = [resized(picture, self._policy.size) for picture in (pixels, reference) if picture is not None]
        windows = self._windows(pictures[0]).tolist()
        crops = ([p[top : top + height, left : left + width] for top, left, height, width in windows] for p in pictures)
        return self._predict(*crops)

    def _windows(self, images: Any) -> np.ndarray:
        return self._policy.windows(images.shape[-3], images.shape[-2], self.smallest_side)

    def _reported(self, scores: Any) -> Any:
        return 100 * self._scale.quality(scores) if self._scale else scores
