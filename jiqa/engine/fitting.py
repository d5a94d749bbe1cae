"""Runs a stage whose method is fitted in one go. It is quick and deterministic, so it keeps no checkpoint."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jiqa.engine.devices import local_mesh
from jiqa.engine.logs import MetricsLog
from jiqa.engine.predict import Predictor
from jiqa.methods.material import Material, Predict
from jiqa.methods.method import FittedMethod, Variables
from jiqa.models import Network


@dataclass(frozen=True)
class FitRun:
    name: str
    repeat: int
    method: FittedMethod
    network: Network
    material: Material
    workdir: Path

    def predict(self, variables: Variables) -> Predict:
        return Predictor(self.method, self.network, local_mesh(1), usual_count=1).of(variables)

    def finish(self, given: Variables) -> tuple[Variables, dict[str, Any]]:
        variables, figures = self.method.fit(self.material)
        with closing(MetricsLog(self.workdir, self.name, self.repeat, resumed_at=0)) as metrics:
            metrics.write(1, figures)
        return variables, metrics.summary(1)
