"""DIQaM and WaDIQaM (Bosse, Maniry, Müller, Wiegand and Samek, 2018): an image's score is pooled from small patches."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jiqa.data.dataset import Example, LabelScale
from jiqa.losses import patch_absolute_error
from jiqa.methods.material import Judged, Material, Predict
from jiqa.methods.method import Batch, Forward, Method, Variables, check_label_range, reference_of, require_network
from jiqa.models import DIQaM, Network, WaDIQaM
from jiqa.models.architecture import Architecture
from jiqa.models.diqam import SMALLEST_WEIGHT, Fusion
from jiqa.records import Count, Natural

_PCA_PATCHES, _PCA_CHUNK = 4000, 100


class PatchRegression(Method, frozen=True, tag="diqam.patches"):
    weighted: bool = True  # WaDIQaM
    full_reference: bool = False
    fusion: Fusion = "all"
    small: bool = False
    reference_components: Natural | None = None  # reduced reference: what the saved model keeps of each reference patch
    images: Count = 4
    patches: Count = 32  # of each image
    label_range: tuple[float, float] = (0.0, 100.0)  # the targets of the worst and the best score

    def __post_init__(self) -> None:
        check_label_range(self.label_range)
        if self.reference_components is None:
            return
        if not self.full_reference:
            raise ValueError("reference_components needs full_reference=true")
        if self.reference_components > (most := DIQaM(small=self.small).feature_count):
            raise ValueError(f"reference_components can be at most {most}")

    def network(self, architecture: Architecture, dtype: DTypeLike) -> Network:
        require_network(architecture, "diqam")
        mean, std = architecture.preprocessing.mean, architecture.preprocessing.std
        return (WaDIQaM if self.weighted else DIQaM)(
            dtype=dtype, mean=mean, std=std, full_reference=self.full_reference, fusion=self.fusion, small=self.small
        )

    def items_per_step(self) -> int:
        return self.images

    def views(self, material: Material, item: Example, rng: np.random.Generator) -> list[np.ndarray]:
        """Random patches, and the same ones of the reference."""
        pictures = [material.crops.whole(item.image), *([reference_of(material, item)] if self.full_reference else [])]
        places = rng.random((self.patches, 2))
        return [material.crops.cut_all(picture, places) for picture in pictures]

    def draw(self, material: Material, group: Example, rng: np.random.Generator) -> Batch:
        target = LabelScale(*self.label_range).score(material.quality([group])[0])
        return dict(zip(("images", "references"), self.views(material, group, rng), strict=False), target=target)

    def loss(self, forward: Forward, batch: Batch, keys: Array) -> dict[str, Array]:
        """DIQaM: the mean of |y_i - label|. WaDIQaM: |sum(w_i y_i) / sum(w_i) - label|."""
        outputs = forward(batch["images"], batch.get("references"))
        if not self.weighted:
            return {"loss": patch_absolute_error(self.score(outputs), batch["target"])}
        weights = self.weight(outputs)
        return {
            "loss": patch_absolute_error(self.score(outputs), batch["target"], weights),
            "dead_weights": (weights <= SMALLEST_WEIGHT).all(axis=-1),
        }

    def trouble(self, figures: Mapping[str, float]) -> str:
        if figures.get("dead_weights", 0) < 0.9:
            return ""
        return (
            "the weight head has died: for nine images in ten or more, no patch has a positive weight, so it gets no "
            "gradient and pooling is a plain mean. If `dead_weights` stays near 1, try another seed or a lower rate."
        )

    def validation_loss(self, judged: Judged, targets: np.ndarray) -> float:
        return float(patch_absolute_error(judged.score, targets, judged.weight if self.weighted else None).mean())

    def finished(
        self, network: Network, variables: Variables, predict: Predict, material: Material
    ) -> tuple[Self, Variables]:
        """For reduced reference, fit PCA to the features of the training references' patches."""
        if self.reference_components is None:
            return self, variables

        @jax.jit
        def features_of(variables: Variables, patches: Array) -> Any:
            _, kept = network.apply(variables, patches, patches, mutable="intermediates")
            return kept["intermediates"]["reference_features"][0]

        rng = np.random.default_rng(0)
        chosen = np.sort(rng.integers(len(material.train), size=_PCA_PATCHES))
        patches = np.array(
            [material.crops.cut(reference_of(material, material.train[i]), rng.random(2)) for i in chosen]
        )
        chunks = np.split(patches, _PCA_PATCHES // _PCA_CHUNK)
        features = np.concatenate([features_of(variables, chunk) for chunk in chunks]).astype(np.float64)
        mean = features.mean(axis=0)
        basis = np.linalg.svd(features - mean, full_matrices=False).Vh[: self.reference_components].T
        return self, {**variables, "pca": {"mean": mean.astype(np.float32), "basis": basis.astype(np.float32)}}

    def weight(self, outputs: Array) -> Array:
        return outputs[..., 1] if self.weighted else super().weight(outputs)

    def score_scale(self, predict: Predict, material: Material) -> LabelScale:
        return LabelScale(*self.label_range)


METHODS = (PatchRegression,)
