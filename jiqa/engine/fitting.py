"""Runs a stage whose method is fitted in one go. It is quick and deterministic, so it keeps no checkpoint."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np

from jiqa.engine.logs import MetricsLog
from jiqa.methods.method import FittedMethod, Material, Variables


@dataclass(frozen=True)
class FitRun:
    name: str
    repeat: int
    method: FittedMethod
    network: nn.Module
    material: Material
    workdir: Path

    def predict(self, variables: Variables, images: np.ndarray) -> np.ndarray:
        outputs: Any = self.network.apply(variables, images)
        return np.asarray(self.method.score(outputs))

    def finish(self, given: Variables) -> tuple[Variables, dict[str, Any]]:
        variables, figures = self.method.fit(self.material)
        with closing(MetricsLog(self.workdir, self.name, self.repeat, resumed_at=0)) as metrics:
            metrics.write(1, figures)
        return variables, metrics.last
