"""Validates some repeats on their held-out crops, in chunks."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jiqa.data.threads import map_ahead
from jiqa.devices import is_cpu
from jiqa.parts.sampler import Plan
from jiqa.training.checkpoints import Best
from jiqa.training.programs import Chunk, HeldOut, Programs, Table
from jiqa.training.step import State, Task

_CPU_PIXELS = 4 * 224**2  # that one device takes in a chunk
_ACCELERATOR_PIXELS = 64 * 224**2
_CHUNKS_BETWEEN_CHECKS = 4


class Validation:
    """`plans` has one for each slot. All are padded to `groups`, so that every repeat fits the same programs."""

    def __init__(self, programs: Programs, plans: Sequence[Plan], groups: int, output_count: int) -> None:
        self._programs = programs
        placement = programs.placement
        crops_per_group = plans[0].crops.image.shape[1]
        count = groups * crops_per_group
        pixels = _CPU_PIXELS if is_cpu(placement.devices) else _ACCELERATOR_PIXELS
        most = max(pixels // (placement.stack * math.prod(programs.source.size)), 1)
        self.chunk_count = math.ceil(count / (most * placement.width))
        self._share = math.ceil(count / (self.chunk_count * placement.width))
        self._chunk_size = self._share * placement.width
        self._crops = [jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), plan.crops) for plan in plans]
        self._held_out = placement.put([_padded(plan, groups) for plan in plans])
        outputs = np.zeros((self.chunk_count * self._chunk_size, output_count), np.float32)
        self._outputs = placement.put([outputs] * placement.slots)

    def run(
        self, state: State, best: Best | None, task: Task, candidates: np.ndarray, should_stop: Callable[[], bool]
    ) -> tuple[Best | None, Table | None]:
        """The best epoch so far, and each slot's metrics, unless a stop has cut it short."""
        programs = self._programs
        chunks: Iterable[Chunk]
        if programs.source.streams:
            chunks = map(programs.placement.put_rows, map_ahead(self._chunk, range(self.chunk_count)))
        else:
            chunks = self._kept_chunks
        for number, chunk in enumerate(chunks):
            if number and not number % _CHUNKS_BETWEEN_CHECKS:
                jax.block_until_ready(self._outputs)
                if should_stop():
                    return best, None
            self._outputs, _ = programs.predict(programs.source.on_devices, self._outputs, state.variables, chunk)
        flags = programs.placement.put(list(candidates))
        result: tuple[Best | None, Table] = programs.validate(
            None, best, state, task, self._outputs, self._held_out, flags
        )
        return result

    @cached_property
    def _kept_chunks(self) -> list[Chunk]:
        return [self._programs.placement.put_rows(self._chunk(number)) for number in range(self.chunk_count)]

    def _chunk(self, number: int) -> Chunk:
        """This host's rows of one chunk."""
        first = number * self._chunk_size
        rows = []
        for slot, part in self._programs.placement.local_rows:
            rows.append(_taken(self._crops[slot], first + part * self._share + np.arange(self._share)))
        crops = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
        return Chunk(self._programs.source.inputs(crops), np.full(len(rows), first))


def _padded(plan: Plan, groups: int) -> HeldOut:
    own_groups, crops = plan.crops.image.shape
    real = np.broadcast_to(np.arange(groups)[:, None] < own_groups, (groups, crops))
    return HeldOut(_taken(plan.labels, np.arange(groups)), real)


def _taken(tree: Any, rows: np.ndarray) -> Any:
    """Take these rows of each array. The last row is repeated for any beyond the end."""
    return jax.tree.map(lambda values: values.take(rows, axis=0, mode="clip"), tree)
