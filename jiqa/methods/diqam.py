"""DIQaM and WaDIQaM (Bosse, Maniry, Müller, Wiegand and Samek, 2018): an image's score is pooled from small patches."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np
from jaxtyping import Array

from jiqa.losses import patch_absolute_error
from jiqa.models import DIQaM, Network
from jiqa.models.architecture import Architecture, NetworkOptions
from jiqa.models.diqam import SMALLEST_WEIGHT, Fusion
from jiqa.models.variables import Variables
from jiqa.parts.method import Method, check_label_range, require_network
from jiqa.parts.objective import Metrics, Objective, setting
from jiqa.parts.sampler import Items, Labels, RandomCrops
from jiqa.parts.stage_data import StageData
from jiqa.scoring.batching import BatchedNetwork
from jiqa.scoring.model import Model
from jiqa.scoring.readouts import FirstOutput, Weighted
from jiqa.support.records import Count, Natural

_PCA_PATCHES = 4000


class PatchRegression(Method, frozen=True, tag="diqam.patches"):
    weighted: bool = True  # WaDIQaM
    full_reference: bool = False
    fusion: Fusion = "all"
    small: bool = False
    reference_components: Natural | None = None  # reduced reference: what the saved model keeps of each reference patch
    images: Count = 4
    patches: Count = 32  # of each image
    label_range: tuple[float, float] = (0.0, 100.0)  # the targets of the worst and the best score

    after_training: ClassVar[tuple[str, ...]] = ("reference_components",)

    def __post_init__(self) -> None:
        check_label_range(self.label_range)
        if self.reference_components is None:
            return
        if not self.full_reference:
            raise ValueError("reference_components needs full_reference=true")
        if self.reference_components > (most := DIQaM(small=self.small).feature_count):
            raise ValueError(f"reference_components can be at most {most}")

    @property
    def patches_per_step(self) -> int:
        """With those of the references."""
        return self.images * self.patches * (1 + self.full_reference)

    def network_options(self, architecture: Architecture) -> NetworkOptions:
        require_network(architecture, "diqam")
        return {
            "weighted": self.weighted,
            "full_reference": self.full_reference,
            "fusion": self.fusion,
            "small": self.small,
        }

    def sampler(self, data: StageData) -> RandomCrops:
        """Random patches of an image, and the same ones of its reference."""
        items = Items(data.images(), data.quality, data.references() if self.full_reference else None)
        return RandomCrops(data, items, self.images, crops=self.patches, fixed_crops=self.patches)

    def objective(self, data: StageData) -> Objective:
        return PatchError(Weighted() if self.weighted else FirstOutput(), self.label_range, self.weighted)

    def calibrated(self, model: Model, data: StageData) -> Model:
        """For reduced reference, fit PCA to the features of the training references' patches."""
        if self.reference_components is None:
            return model
        sampler = self.sampler(data)
        rng = np.random.default_rng(0)
        chosen = rng.integers(sampler.item_count, size=_PCA_PATCHES)
        crops = sampler.plan_at(chosen, rng.random((_PCA_PATCHES, 1, 2))).crops
        assert crops.reference is not None
        patches = data.store.cut(crops.reference, crops.corner, sampler.size)[:, 0]
        features = BatchedNetwork(model.network(), model.variables, forward=_reference_features)(patches)
        mean = features.mean(axis=0, dtype=np.float64)
        basis = np.linalg.svd(features - mean, full_matrices=False).Vh[: self.reference_components].T
        pca = {"mean": mean.astype(np.float32), "basis": basis.astype(np.float32)}
        return replace(model, variables={**model.variables, "pca": pca})


def _reference_features(network: Network, variables: Variables, patches: Array) -> Array:
    _, kept = network.apply(variables, patches, patches, mutable="intermediates")
    features: Array = kept["intermediates"]["reference_features"][0]
    return features


class PatchError(Objective):
    """DIQaM: the mean of |y_i - label|. WaDIQaM: |sum(w_i y_i) / sum(w_i) - label|."""

    weighted: bool = setting()

    def loss(self, outputs: Array, labels: Labels, keys: Array) -> Metrics:
        metrics = {"loss": self.validation_loss(outputs, labels)}
        if self.weighted:
            metrics["dead_weights"] = (self.readout.weight(outputs) <= SMALLEST_WEIGHT).all(axis=-1)
        return metrics

    def validation_loss(self, outputs: Array, labels: Labels) -> Array:
        weights = self.readout.weight(outputs) if self.weighted else None
        return patch_absolute_error(self.readout.score(outputs), self.targets(labels), weights)

    def health_warning(self, metrics: Mapping[str, float]) -> str:
        if metrics.get("dead_weights", 0) < 0.9:
            return ""
        return (
            "the weight head has died: for nine images in ten or more, no patch has a positive weight, so it gets no "
            "gradient and pooling is a plain mean. If `dead_weights` stays near 1, try another seed or a lower rate."
        )
