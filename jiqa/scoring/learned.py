"""The scorer of a trained network."""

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
    higher_is_better = True
    score_range = (0.0, 100.0)
    needs_reference = False

    def __init__(self, name: str, model: SavedModel) -> None:
        self.name, self._description = name, model.description
        self._training_data = model.description.training_data
        self.smallest_side = self._description.architecture.crop
        self._network = self._description.method.network(self._description.architecture, jnp.float32)
        self._variables = model.variables
        mesh = device_mesh()
        self._placed_variables = jax.device_put(model.variables, NamedSharding(mesh, PartitionSpec()))
        # A chunk holds one image's crops only, so no other image can affect its score.
        per_device = min(-(-self._description.policy.crops // mesh.size), _MOST_CROPS_PER_DEVICE)
        self._predict = predictor(self._description.method, self._network, mesh, per_device)

    def loss(self, images: ArrayLike, reference: ArrayLike | None = None) -> Array:
        """1 - score / 100, from the same crops as the score."""
        images, side = jnp.asarray(images), self.smallest_side
        if images.ndim < 3 or images.shape[-1] != 3 or min(images.shape[-3:-1]) < side:
            raise InputError(
                f"{self.name} takes [..., height, width, 3] of at least {side}x{side}; got {images.shape}."
            )
        with jax.default_matmul_precision("highest"):
            outputs: Any = self._network.apply(self._variables, jnp.stack(self._crops(images), axis=-4))
        return 1 - self._description.scale.quality(self._description.method.score(outputs).mean(axis=-1))

    def _score(self, pixels: np.ndarray, reference: np.ndarray | None) -> float:
        scores = self._predict(self._placed_variables, np.stack(self._crops(pixels)))
        return 100 * self._description.scale.quality(float(scores.mean(dtype=np.float64)))

    def _crops(self, images: Any) -> list[Any]:
        side = self.smallest_side
        corners = self._description.policy.corners(images.shape[-3], images.shape[-2], side)
        return [images[..., top : top + side, left : left + side, :] for top, left in corners]
