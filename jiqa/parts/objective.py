"""What a stage minimises, and how it is validated. All of it runs on the device."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import flax.struct
import jax.numpy as jnp
from jaxtyping import Array

from jiqa.data.dataset import LabelScale
from jiqa.parts.sampler import Labels
from jiqa.scoring.readouts import Readout

Metrics: TypeAlias = dict[str, Array]


def setting() -> Any:
    """Marks a field that is the same in every repeat, and so is compiled in."""
    return flax.struct.field(pytree_node=False)


class Objective(flax.struct.PyTreeNode):
    """Its fields enter the compiled program as arrays, so they may be fitted to each repeat's labels.

    Attributes:
        readout: From the network's outputs to a score.
        label_range: The scores that stand for the worst and the best quality.
    """

    readout: Readout
    label_range: tuple[float, float]

    def loss(self, outputs: Array, labels: Labels, keys: Array) -> Metrics:
        """Each group's "loss", and any other metric. The engine takes their means.

        Args:
            outputs: The network's, `[groups, crops, outputs]`.
            labels: The plan's, and "progress": the share of the stage that is done.
            keys: A random key for each group.
        """
        raise NotImplementedError

    def validate(self, outputs: Array, labels: Labels, real: Array) -> Metrics:
        """Metrics of the held-out plan: the headline first, and among the rest "validation_loss".

        Args:
            outputs: The network's, `[groups, crops, outputs]`.
            labels: The plan's.
            real: `[groups]`, False for those that only pad it.
        """
        return {
            "srocc": srocc(self.pooled(outputs), labels["quality"], real),
            "validation_loss": jnp.mean(self.validation_loss(outputs, labels), where=real),
        }

    def validation_loss(self, outputs: Array, labels: Labels) -> Array:
        """Each group's."""
        return jnp.abs(self.pooled(outputs) - self.targets(labels))

    def health_warning(self, metrics: Mapping[str, float]) -> str:
        """A warning about the means of `loss`'s metrics, if there is cause."""
        return ""

    def targets(self, labels: Labels) -> Array:
        """The scores that the labels ask for."""
        targets: Array = LabelScale(*self.label_range).score(labels["quality"])
        return targets

    def pooled(self, outputs: Array) -> Array:
        """Each group's score."""
        return jnp.average(self.readout.score(outputs), axis=-1, weights=self.readout.weight(outputs))


def validate_order(objective: Objective, outputs: Array, labels: Labels, real: Array) -> Metrics:
    """For a network that learns only an order. Its scores have no scale, so 1 - SROCC stands for the loss."""
    agreement = srocc(objective.pooled(outputs), labels["quality"], real)
    return {"srocc": agreement, "validation_loss": 1 - agreement}


def srocc(first: Array, second: Array, real: Array) -> Array:
    """Spearman's correlation of the `real` entries, with ties at their mean rank. NaN if either is constant."""

    def centred_ranks(values: Array) -> Array:
        ordered = jnp.sort(jnp.where(real, values, jnp.inf))
        below = jnp.searchsorted(ordered, values, "left")
        not_above = jnp.searchsorted(ordered, values, "right")
        return jnp.where(real, (below + not_above - real.sum()) / 2, 0)

    first = centred_ranks(first)
    second = centred_ranks(second)
    return jnp.sum(first * second) / (jnp.linalg.norm(first) * jnp.linalg.norm(second))
