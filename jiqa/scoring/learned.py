"""The scorer of a saved model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike

from jiqa.engine.devices import device_mesh
from jiqa.engine.predict import predictor
from jiqa.errors import InputError
from jiqa.scoring.saved_model import SavedModel
from jiqa.scoring.scorer import Scorer

_MOST_CROPS_PER_DEVICE = 32


class LearnedScorer(Scorer):
    needs_reference = False

    def __init__(self, name: str, model: SavedModel) -> None:
        described = model.description
        self.name, self.smallest_side = name, described.architecture.crop
        self.higher_is_better = described.scale is not None
        self.score_range = (0.0, 100.0 if described.scale else math.inf)
        self._method, self._policy, self._scale = described.method, described.policy, described.scale
        self._training_data, self._variables = described.training_data, model.variables
        self._network = self._method.network(described.architecture, jnp.float32)

        # A chunk holds one image's crops only, so no other image can affect its score.
        crops = self._policy.crops if self._policy else 1
        mesh = device_mesh(crops)
        self._placed_variables = jax.device_put(model.variables, NamedSharding(mesh, PartitionSpec()))
        self._predict = predictor(
            self._method, self._network, mesh, min(-(-crops // mesh.size), _MOST_CROPS_PER_DEVICE)
        )

    def loss(self, images: ArrayLike, reference: ArrayLike | None = None) -> Array:
        """1 - score / 100, from the same crops as the score; or the distance itself."""
        images, side = jnp.asarray(images), self.smallest_side
        if images.ndim < 3 or images.shape[-1] != 3 or min(images.shape[-3:-1]) < side:
            raise InputError(
                f"{self.name} takes [..., height, width, 3] of at least {side}x{side}; got {images.shape}."
            )
        with jax.default_matmul_precision("highest"):
            outputs: Any = self._network.apply(self._variables, jnp.stack(self._crops(images), axis=-4))
        mean = self._method.score(outputs).mean(axis=-1)
        return 1 - self._scale.quality(mean) if self._scale else mean

    def _score(self, pixels: np.ndarray, reference: np.ndarray | None) -> float:
        mean = float(self._predict(self._placed_variables, np.stack(self._crops(pixels))).mean(dtype=np.float64))
        return 100 * self._scale.quality(mean) if self._scale else mean

    def _crops(self, images: Any) -> list[Any]:
        if self._policy is None:
            return [images]
        side = self.smallest_side
        corners = self._policy.corners(images.shape[-3], images.shape[-2], side)
        return [images[..., top : top + side, left : left + side, :] for top, left in corners]
