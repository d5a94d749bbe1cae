"""What a closed-form recipe offers, and its stage."""

from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias

from jiqa.datasets.dataset import LabelScale
from jiqa.images.policy import CropPolicy
from jiqa.models.architecture import Architecture, NetworkOptions
from jiqa.parts.method import AnyLearner, Learner, require_network
from jiqa.parts.stage_data import StageData
from jiqa.scoring.batching import CropList
from jiqa.scoring.queue import Pending
from jiqa.scoring.readouts import FirstOutput, Readout
from jiqa.support.records import Record

Features: TypeAlias = Callable[[CropList], Pending]  # what the network's last layer would see of some crops


class Fit(NamedTuple):
    params: dict[str, Any]  # those that were fitted; the others stay as they were
    metrics: dict[str, float]  # for the log


class Fitter(Learner, frozen=True):
    """It is quick and deterministic, so it keeps no checkpoint."""

    network_name: ClassVar[str]
    scale: ClassVar[LabelScale | None] = LabelScale(0.0, 1.0)

    def fit(self, data: StageData, features: Features) -> Fit:
        raise NotImplementedError

    def readout(self) -> Readout:
        return FirstOutput()

    def network_options(self, architecture: Architecture) -> NetworkOptions:
        require_network(architecture, self.network_name)
        return {}

    def policy(self, configured: CropPolicy) -> CropPolicy:
        return CropPolicy(placement="whole")


class FitStage(Record, Generic[AnyLearner], frozen=True):
    """A fitter's stage, which has no length."""

    method: AnyLearner

    def on_budget(self, budget: float) -> "FitStage[AnyLearner]":
        return self
