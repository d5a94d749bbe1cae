"""One repeat of one stage: its plans, step by step, and the steps at which something is due."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jiqa.parts.method import Method
from jiqa.parts.objective import Objective
from jiqa.parts.sampler import Plan, Sampler
from jiqa.training.stage import Stage
from jiqa.training.step import Task

_STEPS_PLANNED_AT_ONCE = 64  # changing it changes every run's draws


class Plans:
    """A step's plan depends on the seed and the step alone, so resuming needs no saved position."""

    def __init__(self, sampler: Sampler, seed: int) -> None:
        self._sampler = sampler
        self._seed = seed
        self._block = functools.lru_cache(4)(self._planned_block)
        self._order = functools.lru_cache(2)(self._shuffled_epoch)

    def between(self, start: int, stop: int) -> Plan:
        """The plans of the steps from `start`, counted from 0, up to but not including `stop`."""
        first, skipped = divmod(start, _STEPS_PLANNED_AT_ONCE)
        blocks = map(self._block, range(first, math.ceil(stop / _STEPS_PLANNED_AT_ONCE)))
        wanted = slice(skipped, skipped + stop - start)
        plan: Plan = jax.tree.map(lambda *parts: _joined(parts)[wanted], *blocks)
        return plan

    def _planned_block(self, block: int) -> Plan:
        count = _STEPS_PLANNED_AT_ONCE * self._sampler.items_per_step
        first_epoch, skipped = divmod(block * count, self._sampler.item_count)
        epochs = range(first_epoch, first_epoch + math.ceil((skipped + count) / self._sampler.item_count))
        items = _joined(tuple(map(self._order, epochs)))[skipped : skipped + count]
        rng = np.random.default_rng([self._seed, 1, block])
        return self._sampler.plan(items.reshape(_STEPS_PLANNED_AT_ONCE, -1), rng)

    def _shuffled_epoch(self, epoch: int) -> np.ndarray:
        return np.random.default_rng([self._seed, 0, epoch]).permutation(self._sampler.item_count)


def _joined(parts: tuple[np.ndarray, ...]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class Repeat:
    number: int
    stage_name: str
    stage: Stage[Method]
    seed: int
    sampler: Sampler
    objective: Objective
    held_out: Plan | None = None
    is_one_of_several: bool = False  # so that messages give its number

    @functools.cached_property
    def plans(self) -> Plans:
        return Plans(self.sampler, self.seed)

    @functools.cached_property
    def batch_shape(self) -> tuple[int, int]:
        """A step's groups, and the crops in each."""
        _, groups, crops = self.plans.between(0, 1).crops.image.shape
        return groups, crops

    @property
    def crops_per_step(self) -> int:
        return math.prod(self.batch_shape)

    @functools.cached_property
    def steps(self) -> int:
        return self.stage.length(self.sampler)

    @property
    def task(self) -> Task:
        return Task(self.objective, np.int32(self.seed), np.int32(max(self.steps, 1)))

    @functools.cached_property
    def best_epoch_candidates(self) -> frozenset[int]:
        """The steps that end an epoch, where the best one is kept."""
        return self._epoch_ends() if self.stage.keep == "best_epoch" else frozenset()

    def _epoch_ends(self) -> frozenset[int]:
        steps = np.arange(1, self.steps + 1)
        per_step = self.sampler.items_per_step
        ends = steps[steps * per_step % self.sampler.item_count < per_step]
        return frozenset([*ends.tolist(), *steps[-1:].tolist()])

    @functools.cached_property
    def validations(self) -> frozenset[int]:
        return self.best_epoch_candidates | self._every(self.stage.validate_every) if self.held_out else frozenset()

    @functools.cached_property
    def tests(self) -> frozenset[int]:
        if self.stage.track_test == "never":
            return frozenset()
        return self._epoch_ends() if self.stage.track_test == "epochs" else self._every(self.stage.validate_every)

    @functools.cached_property
    def saves(self) -> frozenset[int]:
        return self._every(self.stage.checkpoint_every)

    @functools.cached_property
    def pauses(self) -> np.ndarray:
        """The steps at which a call must end."""
        return np.array(sorted(self.validations | self.tests | self.saves), int)

    @functools.cached_property
    def log_rows(self) -> frozenset[int]:
        return self.validations | self.tests | self.saves | self._every(self.stage.log_every) | {1}

    def _every(self, interval: int) -> frozenset[int]:
        return frozenset([*range(interval, self.steps, interval), self.steps]) - {0}


def label_of(repeats: Sequence[Repeat]) -> str:
    """Such as "finetune (repeats 0, 1)"."""
    first = repeats[0]
    numbers = ", ".join(str(repeat.number) for repeat in repeats)
    noun = "repeat" if len(repeats) == 1 else "repeats"
    return f"{first.stage_name} ({noun} {numbers})" if first.is_one_of_several else first.stage_name
