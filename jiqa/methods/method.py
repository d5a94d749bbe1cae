"""What the engine needs to know of a way to train."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

import flax.linen as nn
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jiqa.data.crops import Crops
from jiqa.data.dataset import Example, LabelScale
from jiqa.errors import InputError
from jiqa.models.architecture import Architecture
from jiqa.records import Record

Batch: TypeAlias = dict[str, Any]  # arrays whose first axis counts groups; the pixels are under "images"
Variables: TypeAlias = dict[str, Any]
Forward: TypeAlias = Callable[[Array], Array]  # the network in training: [groups, ..., h, w, 3] -> [groups, ..., out]
Predict: TypeAlias = Callable[[np.ndarray], np.ndarray]  # crops [n, h, w, 3] -> each one's `Method.score`


@dataclass(frozen=True)
class Material:
    """What a stage learns from."""

    train: Sequence[Example]
    held_out: Sequence[Example]
    crops: Crops
    labels: LabelScale | None = None

    def quality(self, examples: Sequence[Example]) -> np.ndarray:
        """Human scores, oriented and scaled so that 0 is the worst and 1 the best."""
        if self.labels is None:
            raise ValueError("Sources have no scores.")
        return np.array([self.labels.quality(e.score) for e in examples if e.score is not None], np.float32)


class Method(Record, frozen=True, tag_field="name"):
    """A frozen record of settings, and of pure functions of them."""

    learns_from: ClassVar[Literal["sources", "data"]]

    def network(self, architecture: Architecture, dtype: DTypeLike) -> nn.Module:
        if (network := architecture.build(dtype=dtype)).takes_whole_images:
            raise InputError(f"config.network.name: {architecture.name} has its own config, and no other can train it.")
        return network

    def examples_per_step(self) -> int:
        raise NotImplementedError

    def draw(self, material: Material, examples: Sequence[Example], rng: np.random.Generator) -> Batch:
        """One step's batch, made on the host."""
        raise NotImplementedError

    def loss(self, forward: Forward, batch: Batch, keys: Array) -> Array:
        """Each group's loss, given a random key for each. The engine minimises their mean."""
        raise NotImplementedError

    def score(self, outputs: Array) -> Array:
        """The network's outputs for a crop as one number, higher for better quality."""
        return outputs[..., 0]

    def validate(self, predict: Predict, material: Material) -> dict[str, float]:
        """Figures for the log, from the held-out examples."""
        raise NotImplementedError

    def score_scale(self, predict: Predict, material: Material) -> LabelScale | None:
        """The values of `score` that a saved model reports as 0 and 100; None for a distance that is left as it is."""
        raise NotImplementedError


class FittedMethod(Method, frozen=True):
    """A method that is fitted in one go on whole images, with no steps and no optimiser."""

    network_name: ClassVar[str]

    def network(self, architecture: Architecture, dtype: DTypeLike) -> nn.Module:
        if architecture.name != self.network_name:
            raise InputError(f"config.network.name must be '{self.network_name}' for this method.")
        return architecture.build()

    def fit(self, material: Material) -> tuple[Variables, dict[str, float]]:
        """The network's variables, and figures for the log."""
        raise NotImplementedError
