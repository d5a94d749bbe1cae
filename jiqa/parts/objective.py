"""What a stage minimises, and how it is validated. All of it runs on the device."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import flax.struct
import jax.numpy as jnp
from jaxtyping import Array

from jiqa.datasets.dataset import LabelScale
from jiqa.parts.sampler import Labels
from jiqa.scoring.readouts import Readout

Metrics: TypeAlias = dict[str, Array]


def setting() -> Any:
    """Mark a field of an `Objective` that is not an array. It is compiled in, and is the same in every repeat.

    Returns:
        The field's default.

    Examples:
        >>> class Power(jiqa.parts.Objective):
        ...     exponent: int = jiqa.parts.setting()
        >>> jax.tree.leaves(Power(jiqa.parts.FirstOutput(), (0.0, 1.0), exponent=2))
        [0.0, 1.0]
    """
    return flax.struct.field(pytree_node=False)


class Objective(flax.struct.PyTreeNode):
    """What a stage minimises. Its fields enter the compiled program as arrays, so each repeat may fit its own.

    Attributes:
        readout: From the network's outputs to a score.
        label_range: The scores that stand for the worst and the best quality.

    Examples:
        >>> class Squared(jiqa.parts.Objective):
        ...     def loss(self, outputs, labels, keys):
        ...         return {"loss": (self.pooled(outputs) - self.targets(labels)) ** 2}
        >>> objective = Squared(jiqa.parts.FirstOutput(), label_range=(0.0, 10.0))
        >>> objective.loss(jnp.full((1, 4, 1), 3.0), {"quality": jnp.array([0.5])}, None)["loss"].tolist()
        [4.0]
    """

    readout: Readout
    label_range: tuple[float, float]

    def loss(self, outputs: Array, labels: Labels, keys: Array) -> Metrics:
        """The loss of a step. A group is the crops that share one value of it, such as those of one image.

        Args:
            outputs: The network's outputs, `[groups, crops, outputs]`.
            labels: The sampler's labels, and "progress": the share of the stage that is done.
            keys: A random key for each group.

        Returns:
            "loss" and any other metric, each `[groups]`. The engine takes their means.
        """
        raise NotImplementedError

    def validate(self, outputs: Array, labels: Labels, real: Array) -> Metrics:
        """Measure the held-out crops.

        Args:
            outputs: The network's outputs, `[groups, crops, outputs]`.
            labels: The sampler's labels.
            real: `[groups]`, false for padding.

        Returns:
            Scalars: the one to display first, and "validation_loss" among the rest.
        """
        return {
            "srocc": srocc(self.pooled(outputs), labels["quality"], real),
            "validation_loss": jnp.mean(self.validation_loss(outputs, labels), where=real),
        }

    def validation_loss(self, outputs: Array, labels: Labels) -> Array:
        """The validation loss of each group."""
        return jnp.abs(self.pooled(outputs) - self.targets(labels))

    def health_warning(self, metrics: Mapping[str, float]) -> str:
        """A warning about the means of `loss`'s metrics, if there is cause."""
        return ""

    def targets(self, labels: Labels) -> Array:
        """Convert ratings to the scale of `label_range`.

        Args:
            labels: The sampler's labels, with "quality" in 0-1.

        Returns:
            `[groups]`.
        """
        targets: Array = LabelScale(*self.label_range).score(labels["quality"])
        return targets

    def pooled(self, outputs: Array) -> Array:
        """Take the weighted mean of the scores of each group's crops.

        Args:
            outputs: The network's outputs, `[groups, crops, outputs]`.

        Returns:
            `[groups]`.
        """
        return jnp.average(self.readout.score(outputs), axis=-1, weights=self.readout.weight(outputs))


def validate_order(objective: Objective, outputs: Array, labels: Labels, mask: Array) -> Metrics:
    """For a network that learns only an order. Its scores have no scale, so 1 - SROCC stands for the loss."""
    agreement = srocc(objective.pooled(outputs), labels["quality"], mask)
    return {"srocc": agreement, "validation_loss": 1 - agreement}


def srocc(first: Array, second: Array, mask: Array) -> Array:
    """Spearman's correlation of the entries in `mask`, with ties at their mean rank. NaN if either is constant."""

    def centred_ranks(values: Array) -> Array:
        ordered = jnp.sort(jnp.where(mask, values, jnp.inf))
        below = jnp.searchsorted(ordered, values, "left")
        not_above = jnp.searchsorted(ordered, values, "right")
        return jnp.where(mask, (below + not_above - mask.sum()) / 2, 0)

    first = centred_ranks(first)
    second = centred_ranks(second)
    return jnp.sum(first * second) / (jnp.linalg.norm(first) * jnp.linalg.norm(second))
