"""What the engine needs to know of a way to train."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Self, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jiqa.data.cache import Picture
from jiqa.data.dataset import Dataset, Example, LabelScale
from jiqa.data.policy import CropPolicy
from jiqa.errors import InputError
from jiqa.methods.material import Features, Judged, Material, Predict, judge_each, srocc
from jiqa.models import Network
from jiqa.models.architecture import Architecture
from jiqa.records import Record

# Arrays whose first axis counts groups. The pixels are under "images", and the engine adds "progress": the share of
# the stage that is done.
Batch: TypeAlias = dict[str, Any]
Variables: TypeAlias = dict[str, Any]
Forward: TypeAlias = Callable[..., Array]  # the network in training: [groups, ..., h, w, 3] -> [groups, ..., outputs]
LearnsFrom: TypeAlias = Literal["sources", "data", "either"]  # `either` takes sources where the config names any

_HELD_OUT_CROPS = 4


class Method(Record, frozen=True, tag_field="name"):
    """A frozen record of settings, and of pure functions of them.

    One that learns from ratings needs only `items_per_step`, `draw` and `loss`.
    """

    # Setting up

    @property
    def learns_from(self) -> LearnsFrom:
        return "data"

    @property
    def compares_with_references(self) -> bool:
        """Whether its rated training images need them, even if its network does not."""
        return False

    def network(self, architecture: Architecture, dtype: DTypeLike) -> Network:
        return architecture.build(dtype)

    def check(self, training: Dataset) -> None:
        """Refuse data that this cannot learn from, before any stage runs."""

    def prepared(self, material: Material) -> Self:
        """Itself, with whatever it takes from the training labels. This is what trains, and is saved."""
        return self

    # Training

    def items(self, material: Material) -> Sequence[Any]:
        """What one epoch goes through."""
        return material.train

    def items_per_step(self) -> int:
        raise NotImplementedError

    def groups(self, items: Sequence[Any], rng: np.random.Generator) -> Sequence[Any]:
        """One step's items, in the groups that must each stay on one device. Every step has as many."""
        return items

    def draw(self, material: Material, group: Any, rng: np.random.Generator) -> Batch:
        """One group's part of the batch, made on the host. Lists stand for arrays, and spare a copy."""
        raise NotImplementedError

    def loss(self, forward: Forward, batch: Batch, keys: Array) -> dict[str, Array]:
        """Each group's "loss", given a random key for each, and any other figure. The engine takes their means."""
        raise NotImplementedError

    def trouble(self, figures: Mapping[str, float]) -> str:
        """A warning about the means of those figures, if there is cause."""
        return ""

    def views(self, material: Material, item: Any, rng: np.random.Generator) -> Sequence[np.ndarray]:
        """The crops that validation judges one item by, and those of its reference if the network takes one."""
        return [material.crops.cut_all(material.crops.whole(item.image), rng.random((_HELD_OUT_CROPS, 2)))]

    def validate(self, predict: Predict, material: Material) -> dict[str, float]:
        """Figures from the held-out examples: the headline first, and among the rest "validation_loss"."""
        judged = judge_each(predict, material.held_out, partial(self.views, material))
        quality, scale = material.quality(material.held_out), self.score_scale(predict, material)
        assert scale is not None  # a distance is not trained in steps
        return {
            "srocc": srocc(judged.pooled(), quality),
            "validation_loss": self.validation_loss(judged, scale.score(quality)),
        }

    def validation_loss(self, judged: Judged, targets: np.ndarray) -> float:
        return float(np.abs(judged.pooled() - targets).mean())

    def finished(
        self, network: Network, variables: Variables, predict: Predict, material: Material
    ) -> tuple[Self, Variables]:
        """Itself and the variables as they are saved, after any fit to the trained network."""
        return self, variables

    # Scoring

    def policy(self, configured: CropPolicy) -> CropPolicy:
        return configured

    def score(self, outputs: Array) -> Array:
        """The network's outputs for a crop as one number, higher for better quality."""
        return outputs[..., 0]

    def weight(self, outputs: Array) -> Array:
        """How much the crop counts in its image's score."""
        return jnp.ones_like(outputs[..., 0])

    def judged(self, outputs: Array) -> Judged:
        return Judged(outputs, self.score(outputs), self.weight(outputs))

    def details(self, outputs: np.ndarray) -> dict[str, Any]:
        """What else the outputs for one image's crops say of it."""
        return {}

    def score_scale(self, predict: Predict, material: Material) -> LabelScale | None:
        """The values of `score` that a saved model reports as 0 and 100; None for a distance that is left as it is."""
        return LabelScale(0.0, 1.0)


AnyMethod = TypeVar("AnyMethod", bound=Method, covariant=True)


class FittedMethod(Method, frozen=True):
    """A method that is fitted in one go, with no steps and no optimiser."""

    network_name: ClassVar[str]

    def network(self, architecture: Architecture, dtype: DTypeLike) -> Network:
        require_network(architecture, self.network_name)
        return architecture.build()

    def fit(self, material: Material, features: Features) -> tuple[dict[str, Any], dict[str, float]]:
        """The parameters that it has fitted, and figures for the log. The others stay as they were."""
        raise NotImplementedError

    def policy(self, configured: CropPolicy) -> CropPolicy:
        return CropPolicy(placement="whole")


def require_network(architecture: Architecture, name: str) -> None:
    if architecture.name != name:
        raise InputError(f"config.network.name must be '{name}' for this method.")


def check_label_range(label_range: tuple[float, float]) -> None:
    if not label_range[0] < label_range[1]:
        raise ValueError("label_range must run from low to high")


def reference_of(material: Material, example: Example) -> Picture:
    assert example.reference is not None  # checked before training
    return material.crops.whole(example.reference)
