"""BSPIQA (Hou, Lin and Zhao): learn scores, and beside them which of two images of one scene is the better."""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jiqa.data.dataset import Dataset, Example, LabelScale
from jiqa.data.policy import CropPolicy
from jiqa.errors import InputError
from jiqa.losses import rank_cross_entropy
from jiqa.methods.material import Material, Predict, scale_of_extremes
from jiqa.methods.method import Batch, Forward, Method, check_label_range
from jiqa.models import Network
from jiqa.models.architecture import Architecture
from jiqa.records import Count, Natural, NonNegative, Size, check_size

Pair: TypeAlias = tuple[Example, Example]


class ScenePairs(Method, frozen=True, tag="bspiqa.pairs"):
    """With one of the two weights at 0, this is one of the paper's baselines."""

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

    def network(self, architecture: Architecture, dtype: DTypeLike) -> Network:
        network = architecture.build(dtype, rank_head=True)
        crop = architecture.crop
        if architecture.name == "diqam":
            raise InputError("config.network.name: diqam has no rank head. Take another network.")
        if self.size and (min(self.size) < crop or (self.size != (crop, crop) and not network.takes_any_size)):
            rule = "at least" if network.takes_any_size else "exactly"
            raise InputError(f"method.size must be {rule} {crop},{crop}, which is config.network.crop. Change one.")
        return network

    def check(self, training: Dataset) -> None:
        if self.rank_weight and not any(len({e.score for e in scene}) > 1 for scene in _scenes(training.examples)):
            raise InputError(
                f"{training.name}: no training scene has two images with different scores, and BSPIQA learns from such "
                "pairs. Add a 'scene' or 'reference' column that is the same for images of the same content."
            )

    def items(self, material: Material) -> list[Pair]:
        return [pair for scene in _scenes(material.train) for pair in self._pairs_of(scene)]

    def _pairs_of(self, scene: Sequence[Example]) -> list[Pair]:
        """Ties form no pair. Where that leaves none, each image is paired with itself, to teach its score."""
        rng = np.random.default_rng(zlib.crc32(scene[0].scene.encode(errors="replace")))
        count = len(scene) * (len(scene) - 1) // 2
        numbers = rng.choice(count, min(4 * self.pairs_per_scene or count, count), replace=False)  # spares, for ties
        firsts = ((1 + np.sqrt(1 + 8 * numbers)) / 2).astype(int)  # pair (i, j), with j < i, has number i(i - 1)/2 + j
        pairs = [(scene[i], scene[j]) for i, j in zip(firsts, numbers - firsts * (firsts - 1) // 2, strict=True)]
        ordered = [pair for pair in pairs if pair[0].score != pair[1].score][: self.pairs_per_scene or None]
        return ordered or [(example, example) for example in scene]

    def items_per_step(self) -> int:
        return self.pairs

    def draw(self, material: Material, group: Pair, rng: np.random.Generator) -> Batch:
        pair, place = [material.crops.whole(example.image, self.size) for example in group], rng.random(2)
        return {
            "images": [image[:, :] if self.size else material.crops.cut(image, place) for image in pair],
            "target": LabelScale(*self.label_range).score(material.quality(group)),
        }

    def loss(self, forward: Forward, batch: Batch, keys: Array) -> dict[str, Array]:
        """L = λ ((q_1 - m_1)² + (q_2 - m_2)²) + CE(softmax(W'(x_1 - x_2)), which is better)"""
        outputs = forward(batch["images"])
        squared_error = ((outputs[..., 0] - batch["target"]) ** 2).sum(axis=-1)
        cross_entropy = rank_cross_entropy(outputs[..., 1:], batch["target"])
        return {
            "loss": self.score_weight * squared_error + self.rank_weight * cross_entropy,
            "squared_error": squared_error,
            "cross_entropy": cross_entropy,
        }

    def views(self, material: Material, item: Example, rng: np.random.Generator) -> Sequence[np.ndarray]:
        if not self.size:
            return super().views(material, item, rng)
        return [material.crops.whole(item.image, self.size)[:, :][None]]

    def policy(self, configured: CropPolicy) -> CropPolicy:
        return CropPolicy(placement="whole", size=self.size) if self.size else configured

    def score(self, outputs: Array) -> Array:
        """The score head; or the rank head, where that alone is trained."""
        return outputs[..., 0] if self.score_weight else outputs[..., 1] - outputs[..., 2]

    def score_scale(self, predict: Predict, material: Material) -> LabelScale:
        if self.score_weight:
            return LabelScale(*self.label_range)
        return scale_of_extremes(
            predict, material.train, material.quality(material.train), partial(self.views, material)
        )


def _scenes(examples: Sequence[Example]) -> list[list[Example]]:
    scenes = defaultdict(list)
    for example in examples:
        scenes[example.scene].append(example)
    return list(scenes.values())


METHODS = (ScenePairs,)
