"""PQR (Zeng, Zhang and Bovik, 2017): learn a distribution over a few anchor scores, then map it back to one score."""

import functools
import zlib
from collections.abc import Sequence
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array
from msgspec.structs import replace

from jiqa.data.dataset import Dataset, LabelScale
from jiqa.data.policy import grid_corners
from jiqa.errors import InputError
from jiqa.losses import anchor_cross_entropy, anchor_probabilities
from jiqa.methods.material import Material, Predict, judge_each
from jiqa.methods.method import Batch, Forward, Method, Variables
from jiqa.models import Network
from jiqa.models.architecture import Architecture
from jiqa.records import Count, Natural, Positive, Record


class Fit(Record, frozen=True):
    """What comes from the training split. Labels y run from 0 at its worst score to 1 at its best."""

    span: LabelScale  # those two scores, as shares of the data's nominal range
    anchors: tuple[float, ...]
    slopes: tuple[float, ...]  # the map back: h(q) = slopes . q + intercept
    intercept: float = 0.0


class Probabilistic(Method, frozen=True, tag="pqr.probabilistic"):
    scalar: bool = False  # the baseline, SQR
    anchors: Count = 5  # M
    spacing: Literal["uniform", "lloyd_max"] = "uniform"
    beta: Positive = 64.0
    map_from: Literal["targets", "outputs"] = "targets"  # the paper fits h to the first, and its code to the second
    map_crops: Count = 5000
    output_std: Positive = 0.01
    batch: Count = 64
    crops_per_image: Count = 50  # an epoch
    grid: Natural = 16  # they are drawn once from a grid of this pitch; with 0, anywhere and anew at each visit
    fit: Fit | None = None

    def __post_init__(self) -> None:
        if self.anchors < 2:
            raise ValueError("there must be at least 2 anchors; for one output, set scalar=true")
        if self.fit and not len(self.fit.anchors) == len(self.fit.slopes) == self.anchors:
            raise ValueError("fit does not have one value for each anchor")

    @property
    def _fit(self) -> Fit:
        uniform = tuple((m + 0.5) / self.anchors for m in range(self.anchors))
        return self.fit or Fit(LabelScale(0.0, 1.0), anchors=uniform, slopes=uniform)

    def network(self, architecture: Architecture, dtype: DTypeLike) -> Network:
        outputs = 1 if self.scalar else self.anchors
        return architecture.build(dtype, outputs=outputs, dropout=0.5, output_std=self.output_std)

    def check(self, training: Dataset) -> None:
        fewest = self.anchors if self.spacing == "lloyd_max" and not self.scalar else 2
        if (count := len({example.score for example in training.examples})) < fewest:
            raise InputError(
                f"{training.name}: the training split has {count} different score(s), and these anchors need {fewest}. "
                "Add ratings, or take uniform anchors."
            )

    def prepared(self, material: Material) -> Self:
        quality = material.quality(material.train).astype(np.float64)
        span = LabelScale(float(quality.min()), float(quality.max()))
        labels = span.quality(quality)
        fit = replace(replace(self, fit=None)._fit, span=span)
        if self.scalar:
            return replace(self, fit=fit)
        if self.spacing == "lloyd_max":
            fit = replace(fit, anchors=lloyd_max_levels(labels, self.anchors))
        labels = np.sort(labels)[_spread(len(labels), min(len(labels), self.map_crops))]
        return replace(self, fit=_with_map(fit, anchor_probabilities(labels, np.array(fit.anchors), self.beta), labels))

    def items(self, material: Material) -> range:
        """Item k is crop k % crops_per_image of image k // crops_per_image."""
        return range(len(material.train) * self.crops_per_image)

    def items_per_step(self) -> int:
        return self.batch

    def draw(self, material: Material, group: int, rng: np.random.Generator) -> Batch:
        """Every crop inherits its image's label."""
        return {"images": self._crop(material, group, rng), "label": self._labels(material, [group])[0]}

    def _crop(self, material: Material, item: int, rng: np.random.Generator) -> np.ndarray:
        example, side = material.train[item // self.crops_per_image], material.crops.side
        if not self.grid:
            return material.crops.of(example, rng)
        image = material.crops.whole(example.image)
        corners = _drawn_corners(example.name, *image.shape[:2], side, self.grid, self.crops_per_image)
        top, left = corners[item % self.crops_per_image]
        return image[top : top + side, left : left + side]

    def _labels(self, material: Material, items: Sequence[int]) -> Any:
        return self._fit.span.quality(material.quality([material.train[k // self.crops_per_image] for k in items]))

    def loss(self, forward: Forward, batch: Batch, keys: Array) -> dict[str, Array]:
        """The cross-entropy from q_m = softmax(-β (y - c_m)²) to the outputs' softmax. SQR: half the squared error."""
        outputs = forward(batch["images"])
        if self.scalar:
            return {"loss": (outputs[..., 0] - batch["label"]) ** 2 / 2}
        return {"loss": anchor_cross_entropy(outputs, batch["label"], jnp.array(self._fit.anchors), self.beta)}

    def finished(
        self, network: Network, variables: Variables, predict: Predict, material: Material
    ) -> tuple[Self, Variables]:
        if self.scalar or self.map_from == "targets":
            return self, variables
        count = len(self.items(material))
        items = _spread(count, min(count, self.map_crops)).tolist()
        outputs = judge_each(predict, items, lambda item, rng: [self._crop(material, item, rng)[None]]).outputs[:, 0]
        return replace(self, fit=_with_map(self._fit, _softmax(outputs), self._labels(material, items))), variables

    def score(self, outputs: Array) -> Array:
        if self.scalar:
            return outputs[..., 0]
        return jax.nn.softmax(outputs) @ jnp.array(self._fit.slopes) + self._fit.intercept

    def details(self, outputs: np.ndarray) -> dict[str, Any]:
        """The crops' mean distribution over the anchors, and its standard deviation, on the scale of 0 to 100."""
        if self.scalar:
            return {}
        anchors, distribution = 100 * self._fit.span.score(np.array(self._fit.anchors)), _softmax(outputs).mean(axis=0)
        spread = np.sqrt(distribution @ (anchors - distribution @ anchors) ** 2)
        return {"anchors": anchors, "distribution": distribution, "spread": float(spread)}

    def score_scale(self, predict: Predict, material: Material) -> LabelScale:
        return LabelScale(self._fit.span.quality(0.0), self._fit.span.quality(1.0))


def lloyd_max_levels(labels: np.ndarray, count: int) -> tuple[float, ...]:
    """Levels of which each is the mean of the labels nearest to it."""
    from scipy.cluster.vq import kmeans2

    start = np.quantile(np.unique(labels), (np.arange(count) + 0.5) / count, method="inverted_cdf")
    return tuple(np.sort(kmeans2(labels, start, iter=300, minit="matrix")[0]).tolist())


def _with_map(fit: Fit, probabilities: Any, labels: np.ndarray) -> Fit:
    from sklearn.svm import NuSVR  # slow to import, and not needed for scoring

    svr = NuSVR(kernel="linear", C=1.0, nu=0.5).fit(np.asarray(probabilities, np.float64), labels)
    return replace(fit, slopes=tuple(svr.coef_[0].tolist()), intercept=float(svr.intercept_[0]))


def _softmax(outputs: np.ndarray) -> np.ndarray:
    powers = np.exp(outputs - outputs.max(axis=-1, keepdims=True), dtype=np.float64)
    return np.asarray(powers / powers.sum(axis=-1, keepdims=True))


def _spread(length: int, count: int) -> np.ndarray:
    return np.linspace(0, length - 1, count).round().astype(int)


@functools.lru_cache(2**14)
def _drawn_corners(name: str, height: int, width: int, side: int, pitch: int, count: int) -> np.ndarray:
    """Without replacement, as long as the grid has enough places."""
    rng = np.random.default_rng(zlib.crc32(name.encode(errors="replace")))
    return np.resize(rng.permutation(grid_corners(height, width, side, pitch)), (count, 2)).astype(np.int32)


METHODS = (Probabilistic,)
