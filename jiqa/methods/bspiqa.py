"""BSPIQA (Hou, Lin and Zhao): learn scores, and beside them which of two images of one scene is the better."""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Array

from jiqa.datasets.dataset import Dataset, Example
from jiqa.images.policy import CropPolicy
from jiqa.losses import rank_cross_entropy
from jiqa.models.architecture import NETWORKS, Architecture, NetworkOptions
from jiqa.parts.calibration import scale_of_extremes
from jiqa.parts.method import Method, RatedMethod, check_label_range
from jiqa.parts.objective import Metrics, Objective, setting, validate_order
from jiqa.parts.sampler import Items, Labels, Plan, RandomCrops, merged_groups
from jiqa.parts.stage_data import StageData
from jiqa.scoring.model import Model
from jiqa.scoring.readouts import FirstOutput, RankHead
from jiqa.support.errors import InputError
from jiqa.support.records import Count, Natural, NonNegative, Size, check_size


class ScenePairs(Method, frozen=True, tag="bspiqa.pairs"):
    """Either of the two weights may be 0."""

    score_weight: NonNegative = 0.01  # λ
    rank_weight: NonNegative = 1.0
    label_range: tuple[float, float] = (0.0, 100.0)  # the targets of the worst and the best score
    pairs: Count = 8  # a step
    pairs_per_scene: Natural = 0  # an epoch; 0 is all of them
    size: Size = ()  # whole images are resized to this; with none, a pair is cropped at one place

    def __post_init__(self) -> None:
        check_label_range(self.label_range)
        check_size(self.size)
        if not self.score_weight + self.rank_weight:
            raise ValueError("score_weight and rank_weight cannot both be 0")

    def network_options(self, architecture: Architecture) -> NetworkOptions:
        if architecture.name == "diqam":
            raise InputError("config.network.name: diqam has no rank head. Take another network.")
        _check_size_suits(self.size, architecture)
        return {"rank_head": True}

    def check(self, training: Dataset) -> None:
        examples = training.examples
        if self.rank_weight and not any(len({examples[row].score for row in rows}) > 1 for rows in _scenes(examples)):
            raise InputError(
                f"{training.name}: no training scene has two images with different scores, and BSPIQA learns from such "
                "pairs. Add a 'scene' or 'reference' column that is the same for images of the same content."
            )

    def policy(self, configured: CropPolicy) -> CropPolicy:
        return CropPolicy(placement="whole", size=self.size) if self.size else configured

    def sampler(self, data: StageData) -> "Pairs":
        return Pairs(self, data)

    def objective(self, data: StageData) -> Objective:
        """It scores by the score head; or by the rank head, where that alone is trained."""
        return ScoreAndRank(FirstOutput() if self.score_weight else RankHead(), self.label_range, self)

    def calibrated(self, model: Model, data: StageData) -> Model:
        return model if self.score_weight else replace(model, scale=scale_of_extremes(model, self.sampler(data)))


class SingleBranch(RatedMethod, frozen=True, tag="bspiqa.single"):
    """The paper's baselines: plain regression, with no pairs."""

    size: Size = ()  # whole images are resized to this; with none, they are cropped

    def __post_init__(self) -> None:
        super().__post_init__()
        check_size(self.size)

    def network_options(self, architecture: Architecture) -> NetworkOptions:
        _check_size_suits(self.size, architecture)
        return {}

    def policy(self, configured: CropPolicy) -> CropPolicy:
        return CropPolicy(placement="whole", size=self.size) if self.size else configured

    def sampler(self, data: StageData) -> RandomCrops:
        items = Items(data.images(self.size), data.quality)
        return RandomCrops(data, items, self.batch, fixed_crops=1 if self.size else 4, size=self.size)

    def loss(self, outputs: Array, targets: Array) -> Array:
        return (outputs[:, 0] - targets) ** 2


def _check_size_suits(size: Size, architecture: Architecture) -> None:
    crop = architecture.crop
    takes_any_size = NETWORKS[architecture.name].takes_any_size
    if size and (min(size) < crop or (size != (crop, crop) and not takes_any_size)):
        rule = "at least" if takes_any_size else "exactly"
        raise InputError(f"method.size must be {rule} {crop},{crop}, which is config.network.crop. Change one.")


class Pairs(RandomCrops):
    """An epoch goes through `pairs`, which holds two rows of the examples for each."""

    def __init__(self, method: ScenePairs, data: StageData) -> None:
        items = Items(data.images(method.size), data.quality)
        super().__init__(data, items, method.pairs, fixed_crops=1 if method.size else 4, size=method.size)
        scenes = _scenes(data.examples)
        self.pairs = np.concatenate([_pairs_of(data.examples, rows, method.pairs_per_scene) for rows in scenes])
        self.item_count = len(self.pairs)

    def plan(self, items: np.ndarray, rng: np.random.Generator) -> Plan:
        members = self.pairs[items].reshape(len(items), -1)
        places = rng.random((*items.shape, 1, 2)).repeat(2, axis=1)
        return merged_groups(self.plan_at(members, places), 2)


def _scenes(examples: Sequence[Example]) -> list[np.ndarray]:
    """The row numbers of each scene's examples."""
    scenes = defaultdict(list)
    for row, example in enumerate(examples):
        scenes[example.scene].append(row)
    return [np.array(rows) for rows in scenes.values()]


def _pairs_of(examples: Sequence[Example], rows: np.ndarray, most: int) -> np.ndarray:
    """Ties form no pair. Where that leaves none, each image is paired with itself, to teach its score."""
    rng = np.random.default_rng(zlib.crc32(examples[rows[0]].scene.encode(errors="replace")))
    count = len(rows) * (len(rows) - 1) // 2
    numbers = rng.choice(count, min(4 * most or count, count), replace=False)  # with spares, for ties
    firsts = ((1 + np.sqrt(1 + 8 * numbers)) / 2).astype(int)  # pair (i, j), with j < i, has number i(i - 1)/2 + j
    seconds = numbers - firsts * (firsts - 1) // 2
    scores = np.array([examples[row].score for row in rows])
    pairs = np.stack([rows[firsts], rows[seconds]], axis=-1)[scores[firsts] != scores[seconds]]
    return pairs[: most or None] if len(pairs) else np.stack([rows, rows], axis=-1)


class ScoreAndRank(Objective):
    method: ScenePairs = setting()

    def loss(self, outputs: Array, labels: Labels, keys: Array) -> Metrics:
        """L = λ ((q_1 - m_1)² + (q_2 - m_2)²) + CE(softmax(W'(x_1 - x_2)), which is better)"""
        targets = self.targets(labels)
        squared_error = ((outputs[..., 0] - targets) ** 2).sum(axis=-1)
        cross_entropy = rank_cross_entropy(outputs[..., 1:], targets)
        return {
            "loss": self.method.score_weight * squared_error + self.method.rank_weight * cross_entropy,
            "squared_error": squared_error,
            "cross_entropy": cross_entropy,
        }

    def validate(self, outputs: Array, labels: Labels, real: Array) -> Metrics:
        if self.method.score_weight:
            return super().validate(outputs, labels, real)
        return validate_order(self, outputs, labels, real)
