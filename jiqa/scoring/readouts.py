"""From a network's outputs for a crop to its score and weight. Each works on NumPy's arrays and on JAX's."""

from typing import Any

import jax
import msgspec
import numpy as np

from jiqa.data.dataset import LabelScale
from jiqa.distortions.distortion import array_module
from jiqa.records import Record, tag_of
from jiqa.registry import Registry

_KNEE = 0.1


class Readout(Record, frozen=True, tag_field="name"):
    """Its fields are numbers, or tuples of them. They are saved with a model, and enter training as arrays."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda readout: (msgspec.structs.astuple(readout), None), lambda _, fields: cls(*fields)
        )

    def score(self, outputs: Any) -> Any:
        """`[..., outputs] -> [...]`, higher for better quality."""
        return outputs[..., 0]

    def weight(self, outputs: Any) -> Any:
        """How much each crop counts in its image's score."""
        return array_module(outputs).ones_like(outputs[..., 0])

    def details(self, outputs: np.ndarray, scale: LabelScale) -> dict[str, Any]:
        """What else the outputs for one image's crops say of it."""
        return {}


class FirstOutput(Readout, frozen=True, tag="first_output"):
    """The first output is the score."""


class Weighted(Readout, frozen=True, tag="weighted"):
    """The second output is the weight."""

    def weight(self, outputs: Any) -> Any:
        return outputs[..., 1]


class RankHead(Readout, frozen=True, tag="rank_head"):
    """The score is the difference of the two outputs of a rank head."""

    def score(self, outputs: Any) -> Any:
        return outputs[..., 1] - outputs[..., 2]


class AboveZero(Readout, frozen=True, tag="above_zero"):
    """Leaves all but the lowest scores as they are, and bends those towards 0 with their order and a gradient kept."""

    def score(self, outputs: Any) -> Any:
        xp = array_module(outputs)
        raw = outputs[..., 0]
        return xp.where(raw > _KNEE, raw, _KNEE**2 / (2 * _KNEE - xp.minimum(raw, _KNEE)))


class Anchors(Readout, frozen=True, tag="anchors"):
    """The outputs are logits of a distribution q over anchor scores, and the score is slopes . q + intercept."""

    anchors: tuple[float, ...]
    slopes: tuple[float, ...]
    intercept: float = 0.0

    def __post_init__(self) -> None:
        if len(self.anchors) != len(self.slopes):
            raise ValueError("there must be one slope for each anchor")

    def score(self, outputs: Any) -> Any:
        return softmax(outputs) @ array_module(outputs).asarray(self.slopes) + self.intercept

    def details(self, outputs: np.ndarray, scale: LabelScale) -> dict[str, Any]:
        """The crops' mean distribution over the anchors, and its standard deviation, on the scale of 0 to 100."""
        anchors = 100 * scale.quality(np.array(self.anchors))
        distribution = softmax(outputs.astype(np.float64)).mean(axis=0)
        spread = np.sqrt(distribution @ (anchors - distribution @ anchors) ** 2)
        return {"anchors": anchors, "distribution": distribution, "spread": float(spread)}


def softmax(logits: Any) -> Any:
    powers = array_module(logits).exp(logits - logits.max(axis=-1, keepdims=True))
    return powers / powers.sum(axis=-1, keepdims=True)


READOUTS: Registry[type[Readout]] = Registry(
    "readout", {tag_of(readout): readout for readout in (FirstOutput, Weighted, RankHead, AboveZero, Anchors)}
)
