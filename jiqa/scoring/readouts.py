"""From a network's outputs for a crop to its score and weight. Each works on NumPy's arrays and on JAX's."""

from typing import Any

import jax
import msgspec
import numpy as np

from jiqa.datasets.dataset import LabelScale
from jiqa.distortions.distortion import array_module
from jiqa.support.faults import FAULTS
from jiqa.support.records import Record, tag_of
from jiqa.support.registry import Registry

_KNEE = 0.1
_SOUND_QUALITY = 0.55
_DOUBT = 10  # in logits, for each unit of quality below that


class Readout(Record, frozen=True, tag_field="name"):
    """Turns a network's outputs for a crop into a score and a weight. It must work on NumPy's arrays and on JAX's.

    Its fields are numbers, or tuples of them. They are saved with a model, and enter training as arrays.

    Examples:
        >>> class Mean(jiqa.parts.Readout, frozen=True, tag="mean"):
        ...     def score(self, outputs):
        ...         return outputs.mean(axis=-1)
        >>> Mean().score(np.array([[1.0, 3.0]])).tolist()
        [2.0]
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda readout: (msgspec.structs.astuple(readout), None), lambda _, fields: cls(*fields)
        )

    def score(self, outputs: Any) -> Any:
        """Score each crop.

        Args:
            outputs: The network's outputs, `[..., outputs]`.

        Returns:
            `[...]`, higher for better quality.
        """
        return outputs[..., 0]

    def weight(self, outputs: Any) -> Any:
        """Say how much each crop counts in its image's score.

        Args:
            outputs: The network's outputs, `[..., outputs]`.

        Returns:
            `[...]`; all ones by default.
        """
        return array_module(outputs).ones_like(outputs[..., 0])

    def details(self, outputs: np.ndarray, scale: LabelScale) -> dict[str, Any]:
        """What else the outputs for one image's crops say of it."""
        return {}


class FirstOutput(Readout, frozen=True, tag="first_output"):
    """The readout whose score is the first output.

    Examples:
        >>> jiqa.parts.FirstOutput().score(np.array([[7.0, 1.0]])).tolist()
        [7.0]
    """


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


class FaultPenalisedScore(AboveZero, frozen=True, tag="less_faults"):
    """A photo network's: the quality at viewing size, less the share that each fault takes.

    That quality has already lost something to the faults that show at viewing size, so each has its own cost.
    A fault of severity s has the loss L = -log(1 - s), and leaves exp(-cost * L * L / (L + tolerance)).
    """

    costs: tuple[float, ...] = (0.55, 0.35, 1.3, 2.2, 0.2, 0.45)
    # A loss well below its tolerance costs little: people forgive an ordinary photograph's faint noise and compression.
    tolerances: tuple[float, ...] = (0.0, 0.0, 0.8, 0.4, 0.0, 0.0)
    power: float = 1.5  # the first output is the quality to this power

    def __post_init__(self) -> None:
        if not len(self.costs) == len(self.tolerances) == len(FAULTS):
            raise ValueError("there must be one cost and one tolerance for each fault")

    def score(self, outputs: Any) -> Any:
        return self.quality(outputs) * self.share_left(outputs[..., 1:])

    def quality(self, outputs: Any) -> Any:
        return super().score(outputs) ** (1 / self.power)

    def share_left(self, findings: Any) -> Any:
        xp = array_module(findings)
        losses = xp.log(1 + xp.exp(xp.minimum(findings[..., : len(FAULTS)], 30)))
        tolerances = xp.asarray(self.tolerances).reshape(*[1] * (losses.ndim - 1), -1)
        noticed = losses * losses / (losses + tolerances + 1e-9)
        return xp.exp(-(noticed @ xp.asarray(self.costs)))

    def fault_probabilities(self, outputs: np.ndarray) -> np.ndarray:
        """Each fault's probability. The remainder is the probability of no fault.

        Real faults are often fainter to the finder than synthetic ones, so a poor quality counts against there being
        none.
        """
        logits = outputs[1 + len(FAULTS) :].astype(np.float64)
        logits[-1] -= _DOUBT * max(_SOUND_QUALITY - self.quality(outputs), 0)
        return np.asarray(softmax(logits)[:-1])

    def details(self, outputs: np.ndarray, scale: LabelScale) -> dict[str, Any]:
        """The probability of each fault, and the likeliest, unless it is likelier still that there is none."""
        faults = dict(zip(FAULTS, self.fault_probabilities(outputs[0]).tolist(), strict=True))
        likeliest = max(faults, key=faults.__getitem__)
        return {"fault": likeliest if faults[likeliest] > 1 - sum(faults.values()) else None, "faults": faults}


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


_BUILT_IN = (FirstOutput, Weighted, RankHead, AboveZero, FaultPenalisedScore, Anchors)
READOUTS: Registry[type[Readout]] = Registry("readout", {tag_of(readout): readout for readout in _BUILT_IN})
