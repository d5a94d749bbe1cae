"""The calls that take some repeats from where they are to their end, each with its batches on the devices."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jiqa.devices import is_cpu
from jiqa.machine import core_count, memory_bytes
from jiqa.training.batch import Batch, Layout
from jiqa.training.placement import Placement
from jiqa.training.repeat import Repeat
from jiqa.training.source import CropSource

_MOST_STEPS = 256  # in a call
_MOST_CORNERS = 2**18  # in a call, for each device
_MOST_STREAMED_BYTES = 32e6  # likewise
_SHARE_OF_MEMORY = 1 / 16  # for the calls that are being cut


class Span(NamedTuple):
    """For each repeat, the steps done before a call and after it."""

    start: np.ndarray
    stop: np.ndarray


class Steps(NamedTuple):
    """A call's work for one row."""

    batches: Batch  # a row for each step, up to the capacity
    count: Any  # of those that are taken


class Call(NamedTuple):
    span: Span
    steps: Steps


def span_after(done: np.ndarray, pauses: Sequence[np.ndarray], most_steps: int) -> Span | None:
    """The next call's steps. No repeat passes one of its `pauses`, the sorted steps at which the host must act."""
    stop = done.copy()
    for index, own in enumerate(pauses):
        if len(later := own[own.searchsorted(done[index], "right") :]):
            stop[index] = min(later[0], done[index] + most_steps)
    return Span(done, stop) if (stop > done).any() else None


def spans(done: np.ndarray, pauses: Sequence[np.ndarray], most_steps: int) -> Iterator[Span]:
    while span := span_after(done, pauses, most_steps):
        yield span
        done = span.stop


def call_capacity(layout: Layout, source: CropSource, placement: Placement) -> int:
    """The most steps in a call."""
    crops = placement.stack * layout.crop_numbers[0].size
    if not source.streams:
        return min(max(_MOST_CORNERS // crops, 1), _MOST_STEPS)
    if is_cpu(placement.devices):  # where one step can take seconds
        return 1
    return min(max(int(_MOST_STREAMED_BYTES / (3 * crops * math.prod(source.size))), 1), _MOST_STEPS)


class Feed:
    def __init__(
        self,
        repeats: Sequence[Repeat],
        done: np.ndarray,
        pauses: Sequence[np.ndarray],
        source: CropSource,
        layout: Layout,
        placement: Placement,
    ) -> None:
        self._repeats = repeats
        self._done = done
        self._pauses = pauses
        self._source = source
        self._layout = layout
        self._placement = placement
        self._capacity = call_capacity(layout, source, placement)
        self._stream = self._streamed() if source.streams else None

    def next_call(self, most_steps: int) -> Call | None:
        """None after the last. Streamed calls are cut ahead, and so have a length of their own."""
        if self._stream is not None:
            span, rows = next(self._stream, (None, None))
        elif span := span_after(self._done, self._pauses, min(most_steps, self._capacity)):
            self._done = span.stop
            rows = self.rows(span)
        return Call(span, self._placement.put_rows(rows)) if span else None

    def rows(self, span: Span) -> Steps:
        """The rows for this host's devices. An idle slot gets the first repeat's batch, and takes no step."""
        counts = np.zeros(self._placement.slots, np.int32)
        counts[: len(self._repeats)] = span.stop - span.start
        longest = int(counts.max())
        crops = []
        labels = []
        for slot, part in self._placement.local_rows:
            index = slot if slot < len(self._repeats) else 0
            start = int(span.start[index])
            plan = self._repeats[index].plans.between(start, start + longest)
            crops.append(self._layout.share(plan.crops, part, axis=1))
            labels.append(plan.labels)
        batches = Batch(self._source.inputs(_stacked(crops)), _stacked(labels))
        slots = [row.slot for row in self._placement.local_rows]
        return Steps(jax.tree.map(self._padded, batches), counts[slots])

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()

    def _padded(self, values: np.ndarray) -> np.ndarray:
        if values.shape[1] == self._capacity:
            return values
        padded = np.zeros((len(values), self._capacity, *values.shape[2:]), values.dtype)
        padded[:, : values.shape[1]] = values
        return padded

    def _streamed(self) -> Any:
        import grain  # slow to import

        crops = len(self._placement.local_rows) * self._capacity * self._layout.crop_numbers[0].size
        fitting = int(_SHARE_OF_MEMORY * memory_bytes() / (3 * crops * math.prod(self._source.size)))
        threads = min(core_count(), 32, max(fitting, 1))
        calls = grain.MapDataset.source(list(spans(self._done, self._pauses, self._capacity))).map(
            lambda span: (span, self.rows(span))
        )
        return iter(calls.to_iter_dataset(grain.ReadOptions(threads, prefetch_buffer_size=threads + 1)))


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
