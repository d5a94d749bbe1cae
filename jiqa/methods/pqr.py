"""PQR (Zeng, Zhang and Bovik, 2017): learn a distribution over a few anchor scores, then map it back to one score."""

import functools
import logging
import zlib
from dataclasses import replace
from typing import ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.datasets.dataset import Dataset, LabelScale
from jiqa.images.policy import grid_corners
from jiqa.losses import anchor_cross_entropy
from jiqa.models.architecture import Architecture, NetworkOptions
from jiqa.parts.calibration import outputs_for
from jiqa.parts.method import Method
from jiqa.parts.objective import Metrics, Objective, setting
from jiqa.parts.sampler import Crops, Items, Labels, Plan, RandomCrops, Sampler
from jiqa.parts.stage_data import StageData
from jiqa.scoring.model import Model
from jiqa.scoring.readouts import Anchors, FirstOutput, softmax
from jiqa.support.errors import InputError
from jiqa.support.records import Count, Natural, Positive

log = logging.getLogger(__name__)


class Probabilistic(Method, frozen=True, tag="pqr.probabilistic"):
    """Its labels y run from 0 at the training split's worst score to 1 at its best."""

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

    after_training: ClassVar[tuple[str, ...]] = ("map_from",)

    def __post_init__(self) -> None:
        if self.anchors < 2:
            raise ValueError("there must be at least 2 anchors; for one output, set scalar=true")

    def network_options(self, architecture: Architecture) -> NetworkOptions:
        return {"outputs": 1 if self.scalar else self.anchors, "dropout": 0.5, "output_std": self.output_std}

    def check(self, training: Dataset) -> None:
        fewest = self.anchors if self.spacing == "lloyd_max" and not self.scalar else 2
        if (count := len({example.score for example in training.examples})) < fewest:
            raise InputError(
                f"{training.name}: the training split has {count} different score(s), and these anchors need {fewest}. "
                "Add ratings, or take uniform anchors."
            )

    def sampler(self, data: StageData) -> Sampler:
        return FixedCrops(self, data)

    def objective(self, data: StageData) -> Objective:
        quality = data.quality.astype(np.float64)
        span = LabelScale(float(quality.min()), float(quality.max()))
        label_range = (span.quality(0.0), span.quality(1.0))
        if self.scalar:
            return SquaredError(FirstOutput(), label_range)
        labels = span.quality(quality)
        uniform = tuple((m + 0.5) / self.anchors for m in range(self.anchors))
        anchors = lloyd_max_levels(labels, self.anchors) if self.spacing == "lloyd_max" else uniform
        labels = np.sort(labels)[_spread(len(labels), self.map_crops)]
        targets = softmax(-self.beta * (labels[:, None] - np.array(anchors)) ** 2)
        return CrossEntropy(_fitted_map(anchors, targets, labels), label_range, self.beta)

    def calibrated(self, model: Model, data: StageData) -> Model:
        if not isinstance(model.readout, Anchors) or self.map_from == "targets":
            return model
        sampler = self.sampler(data)
        plan = sampler.plan(_spread(sampler.item_count, self.map_crops)[None], np.random.default_rng(0))
        log.info("Scoring %d training crops (map_crops), to fit the map from anchors to scores.", plan.crops.image.size)
        outputs = outputs_for(model, sampler, plan.crops).reshape(-1, self.anchors)
        assert model.scale
        labels = model.scale.score(plan.labels["quality"].ravel())
        return replace(model, readout=_fitted_map(model.readout.anchors, softmax(outputs), labels))


class FixedCrops(RandomCrops):
    """Item k is crop k % crops_per_image of image k // crops_per_image. Every crop inherits its image's label."""

    def __init__(self, method: Probabilistic, data: StageData) -> None:
        super().__init__(data, Items(data.images(), data.quality), method.batch)
        self.item_count *= method.crops_per_image
        self._method = method
        self._names = [example.name for example in data.examples]

    def plan(self, items: np.ndarray, rng: np.random.Generator) -> Plan:
        rows = items // self._method.crops_per_image
        if not self._method.grid:
            return super().plan(rows, rng)
        corners = self._grid_corners.take(items[..., None], axis=0)
        return Plan(Crops(self.items.image[rows][..., None], corners), {"quality": self.items.quality[rows]})

    @functools.cached_property
    def _grid_corners(self) -> np.ndarray:
        """[items, 2]"""
        form = (self.size[0], self._method.grid, self._method.crops_per_image)
        sizes = self.store.sizes[self.items.image].tolist()
        images = zip(self._names, sizes, strict=True)
        return np.concatenate([_drawn_corners(name, *size, *form) for name, size in images])


class CrossEntropy(Objective):
    readout: Anchors
    beta: float = setting()

    def loss(self, outputs: Array, labels: Labels, keys: Array) -> Metrics:
        """From q_m = softmax(-β (y - c_m)²) to the outputs' softmax."""
        anchors = jnp.array(self.readout.anchors)
        return {"loss": anchor_cross_entropy(outputs[:, 0], self.targets(labels), anchors, self.beta)}


class SquaredError(Objective):
    def loss(self, outputs: Array, labels: Labels, keys: Array) -> Metrics:
        return {"loss": (outputs[:, 0, 0] - self.targets(labels)) ** 2 / 2}


def lloyd_max_levels(labels: np.ndarray, count: int) -> tuple[float, ...]:
    """Levels of which each is the mean of the labels nearest to it."""
    from scipy.cluster.vq import kmeans2

    start = np.quantile(np.unique(labels), (np.arange(count) + 0.5) / count, method="inverted_cdf")
    return tuple(np.sort(kmeans2(labels, start, iter=300, minit="matrix")[0]).tolist())


def _fitted_map(anchors: tuple[float, ...], probabilities: np.ndarray, labels: np.ndarray) -> Anchors:
    """The map back from a distribution to a score, h."""
    from sklearn.svm import NuSVR  # slow to import

    svr = NuSVR(kernel="linear", C=1.0, nu=0.5).fit(probabilities.astype(np.float64), labels)
    return Anchors(anchors, tuple(svr.coef_[0].tolist()), float(svr.intercept_[0]))


def _spread(length: int, most: int) -> np.ndarray:
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


@functools.lru_cache(2**14)
def _drawn_corners(name: str, height: int, width: int, side: int, pitch: int, count: int) -> np.ndarray:
    """Without replacement, as long as the grid has enough places."""
    rng = np.random.default_rng(zlib.crc32(name.encode(errors="replace")))
    corners = np.stack(grid_corners(height, width, side, pitch), axis=-1)
    return np.resize(rng.permutation(corners), (count, 2)).astype(np.int32)
