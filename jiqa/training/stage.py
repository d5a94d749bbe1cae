"""One stage of training, as a config states it."""

import math
from typing import Generic, Literal

from msgspec.structs import replace

from jiqa.parts.method import AnyLearner
from jiqa.parts.sampler import Sampler
from jiqa.support.records import Count, Natural, NonNegative, Record
from jiqa.training.optimizer import Optimizer

INTERVALS = ("log_every", "validate_every", "checkpoint_every")  # keys that change no weight


class Stage(Record, Generic[AnyLearner], frozen=True):
    method: AnyLearner
    optimizer: Optimizer
    steps: Natural | None = None
    epochs: NonNegative | None = None  # the length, where `steps` does not give it
    data: str = ""  # to learn from in place of the config's, whatever the split
    keep: Literal["last", "best_epoch"] = "last"
    accumulate: Count = 1  # passes that one step's batch is divided into
    reset: tuple[str, ...] = ()  # patterns of the layers that start afresh
    log_every: Count = 100
    validate_every: Count = 1000
    checkpoint_every: Count = 1000
    track_test: Literal["never", "epochs", "validations"] = (
        "never"  # when to log the test figures, which choose nothing
    )

    def __post_init__(self) -> None:
        if self.steps is None and self.epochs is None:
            raise ValueError("a stage needs `steps` or `epochs`")

    def length(self, sampler: Sampler) -> int:
        """The stage's length in steps."""
        if self.steps is not None:
            return self.steps
        return math.ceil((self.epochs or 0) * sampler.item_count / sampler.items_per_step)

    def on_budget(self, budget: float) -> "Stage[AnyLearner]":
        """The same stage with its length and its schedule multiplied by `budget`."""

        def scaled(steps: int) -> int:
            return max(1, round(steps * budget))

        schedule = self.optimizer.schedule
        schedule = replace(schedule, every=scaled(schedule.every), warmup=round(schedule.warmup * budget))
        return replace(
            self,
            steps=self.steps and scaled(self.steps),
            epochs=self.epochs and self.epochs * budget,
            optimizer=replace(self.optimizer, schedule=schedule),
        )
