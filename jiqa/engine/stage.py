"""One stage of training, as a config states it."""

from typing import Generic, TypeAlias, TypeVar

from msgspec.structs import replace

from jiqa.engine.optimizer import Optimizer
from jiqa.methods.method import FittedMethod, Method
from jiqa.records import Count, Record

AnyMethod = TypeVar("AnyMethod", bound=Method, covariant=True)


class Stage(Record, Generic[AnyMethod], frozen=True):
    method: AnyMethod
    optimizer: Optimizer
    steps: Count
    accumulate: Count = 1  # passes that one step's batch is divided into
    reset: tuple[str, ...] = ()  # patterns of the layers that start afresh
    log_every: Count = 100
    validate_every: Count = 1000
    checkpoint_every: Count = 1000

    def on_budget(self, budget: float) -> "Stage[AnyMethod]":
        """The same stage with its length and its schedule multiplied by `budget`."""

        def scaled(steps: int) -> int:
            return max(1, round(steps * budget))

        schedule = self.optimizer.schedule
        schedule = replace(schedule, every=scaled(schedule.every), warmup=round(schedule.warmup * budget))
        return replace(self, steps=scaled(self.steps), optimizer=replace(self.optimizer, schedule=schedule))


class FitStage(Record, Generic[AnyMethod], frozen=True):
    """The stage of a `FittedMethod`, which has no length."""

    method: AnyMethod

    def on_budget(self, budget: float) -> "FitStage[AnyMethod]":
        return self


AnyStage: TypeAlias = Stage[Method] | FitStage[FittedMethod]
