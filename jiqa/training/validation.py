"""Validates a wave's repeats on their held-out crops, in chunks that queue behind the steps."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jiqa.parts.sampler import Plan
from jiqa.support.devices import device_profile
from jiqa.support.parallel import map_ahead
from jiqa.training.checkpoints import Best, Checkpoint
from jiqa.training.feed import stacked
from jiqa.training.programs import Chunk, HeldOut, PackedMetrics, Programs
from jiqa.training.repeat import Repeat
from jiqa.training.step import Task


class Validation:
    """Of some of `all_repeats`. Their held-out crops are padded alike, so that every wave fits the same programs."""

    def __init__(
        self, programs: Programs, repeats: Sequence[Repeat], all_repeats: Sequence[Repeat], output_count: int
    ) -> None:
        self._programs = programs
        self._repeats = repeats
        placement = programs.placement
        plans = placement.for_all_runs([repeat.held_out for repeat in repeats])
        groups = max(len(repeat.held_out.crops.image) for repeat in all_repeats if repeat.held_out)
        count = groups * plans[0].crops.image.shape[1]
        self._profile = device_profile(placement.devices)
        most = max(self._profile.validation_chunk_pixels // math.prod(programs.source.size), 1)
        self._chunk_count = math.ceil(count / (most * placement.devices_per_run))
        self._share = math.ceil(count / (self._chunk_count * placement.devices_per_run))
        self._chunk_size = self._share * placement.devices_per_run
        self._crops = [jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), plan.crops) for plan in plans]
        self._held_out = placement.put([_padded(plan, groups) for plan in plans])
        self._outputs = placement.put([np.zeros((self._chunk_count * self._chunk_size, output_count), np.float32)])

    def run(
        self, current: Checkpoint, task: Task, done: Iterable[int], should_stop: Callable[[], bool]
    ) -> tuple[Best | None, PackedMetrics | None]:
        """Queue it. Gives the best epoch so far, and each run's metrics, unless a stop has cut it short."""
        programs = self._programs
        state, best = current
        chunks: Iterable[Chunk]
        if programs.source.streams:
            chunks = map(programs.placement.put_shards, map_ahead(self._chunk, range(self._chunk_count)))
        else:
            chunks = self._kept_chunks
        queued: deque[jax.Array] = deque()
        for chunk in chunks:
            if len(queued) > self._profile.validation_chunks_queued:
                queued.popleft().block_until_ready()
                if should_stop():
                    return best, None
            self._outputs, end = programs.predict(programs.atlas, self._outputs, state.variables, chunk)
            queued.append(end)
        candidates = [step in each.best_epoch_candidates for each, step in zip(self._repeats, done, strict=True)]
        result: tuple[Best | None, PackedMetrics] = programs.validate(
            None, best, state, task, self._outputs, self._held_out, programs.placement.put(candidates)
        )
        return result

    @cached_property
    def _kept_chunks(self) -> list[Chunk]:
        return [self._programs.placement.put_shards(self._chunk(number)) for number in range(self._chunk_count)]

    def _chunk(self, number: int) -> Chunk:
        """This host's shards of one chunk."""
        first = number * self._chunk_size
        shards = [
            _taken(self._crops[run], first + shard * self._share + np.arange(self._share))
            for run, shard in self._programs.placement.local_shards
        ]
        return Chunk(self._programs.source.inputs(stacked(shards)), np.full(len(shards), first))


def _padded(plan: Plan, groups: int) -> HeldOut:
    own_groups, crops = plan.crops.image.shape
    mask = np.broadcast_to(np.arange(groups)[:, None] < own_groups, (groups, crops))
    return HeldOut(_taken(plan.labels, np.arange(groups)), mask)


def _taken(tree: Any, rows: np.ndarray) -> Any:
    """Take these rows of each array. The last row is repeated for any beyond the end."""
    return jax.tree.map(lambda values: values.take(rows, axis=0, mode="clip"), tree)
