"""Runs a stage whose method is fitted in one go. It is quick and deterministic, so it keeps no checkpoint."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jiqa.engine.devices import local_mesh
from jiqa.engine.features import FrozenFeatures
from jiqa.engine.logs import MetricsLog
from jiqa.engine.predict import predictor
from jiqa.engine.weights import starting_variables
from jiqa.methods.material import Judged, Material, Predict
from jiqa.methods.method import FittedMethod, Variables
from jiqa.models import Network
from jiqa.models.network import OUTPUT_LAYER


@dataclass(frozen=True)
class FitRun:
    name: str
    repeat: int
    method: FittedMethod
    network: Network
    material: Material
    workdir: Path

    def predict(self, variables: Variables) -> Predict:
        """Where only the last layer was fitted, from the features that the fit has kept."""
        if self.network.is_fitted:
            return predictor(self.method, self.network, local_mesh(1), usual_count=1)(variables)
        features, last = FrozenFeatures(self.network, variables), variables["params"][OUTPUT_LAYER]

        def predict(crops: Sequence[np.ndarray]) -> Judged:
            return Judged(*jax.device_get(self.method.judged(features(crops) @ last["kernel"] + last["bias"])))

        return predict

    def finish(self, given: Variables) -> tuple[Variables, dict[str, Any]]:
        start = jax.device_get(starting_variables(self.network, self.material.crops.side, jax.random.key(0), given, ()))
        params, figures = self.method.fit(self.material, FrozenFeatures(self.network, start))
        with closing(MetricsLog(self.workdir, self.name, self.repeat, resumed_at=0)) as metrics:
            metrics.write(1, figures)
        return start | {"params": start["params"] | params}, metrics.summary(1)
