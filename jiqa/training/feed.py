"""The calls that take a wave's repeats from where they are to their end, planned and cut ahead on other threads."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import jax
import numpy as np

from jiqa.support.integers import ceil_div
from jiqa.support.machine import core_count, memory_bytes
from jiqa.support.parallel import map_ahead
from jiqa.training.batch import Batch
from jiqa.training.programs import Programs, Steps
from jiqa.training.repeat import Repeat

_SHARE_OF_MEMORY = 1 / 16  # for the calls that are being cut


class Span(NamedTuple):
    """For each repeat, the steps done before a call and after it."""

    start: np.ndarray
    stop: np.ndarray

    def moving(self) -> list[int]:
        """The runs that take a step."""
        return np.flatnonzero(self.stop > self.start).tolist()

    def steps(self, run: int) -> range:
        """Counted from 1."""
        return range(self.start[run] + 1, self.stop[run] + 1)


class Call(NamedTuple):
    span: Span
    steps: Steps  # on the devices


def feed(programs: Programs, repeats: Sequence[Repeat], done: Sequence[int]) -> Generator[Call]:
    def prepared(span: Span) -> tuple[Span, Steps]:
        return span, local_steps(programs, repeats, span)

    planned = spans(np.array(done), [repeat.pauses for repeat in repeats], programs.length)
    calls: Any
    if programs.source.streams:
        import grain  # slow to import

        threads = _cutting_threads(programs)
        dataset = grain.MapDataset.source(list(planned)).map(prepared)
        calls = iter(dataset.to_iter_dataset(grain.ReadOptions(threads, prefetch_buffer_size=threads + 1)))
    else:
        calls = map_ahead(prepared, planned, memory_share=lambda _: 1 / 2)  # planning holds the interpreter lock
    with closing(calls):
        for span, steps in calls:
            yield Call(span, programs.placement.put_shards(steps))


def spans(done: np.ndarray, pauses: Sequence[np.ndarray], length: int) -> Iterator[Span]:
    """Calls of at most `length` steps, in which no repeat passes one of its sorted `pauses`.

    Repeats reach their pauses in the same call, so that one validation serves them all. Those with less to go wait at
    the start.
    """
    while True:
        targets = np.array([_next_pause(own, step) for own, step in zip(pauses, done, strict=True)])
        if not (calls := ceil_div(int((targets - done).max()), length)):
            return
        for calls_left in reversed(range(calls)):
            span = Span(done, np.maximum(done, targets - calls_left * length))
            yield span
            done = span.stop


def local_steps(programs: Programs, repeats: Sequence[Repeat], span: Span) -> Steps:
    """A call's work for this host's devices. A run that idles gets the first repeat's batch, and takes no step."""
    longest = int((span.stop - span.start).max())
    crops = []
    labels = []
    masks = []
    for run, shard in programs.placement.local_shards:
        index = run if run < len(repeats) else 0
        start = int(span.start[index])
        plan = repeats[index].plans.between(start, start + longest)
        crops.append(programs.step.layout.share(plan.crops, shard, axis=1))
        labels.append(plan.labels)
        masks.append(np.arange(programs.length) < (span.stop[run] - start if run == index else 0))

    def padded(values: np.ndarray) -> np.ndarray:
        widths = [(0, 0), (0, programs.length - longest), *[(0, 0)] * (values.ndim - 2)]
        return np.pad(values, widths, "edge") if longest < programs.length else values

    batches = Batch(programs.source.inputs(stacked(crops)), stacked(labels))
    return Steps(jax.tree.map(padded, batches), np.stack(masks))


def stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _next_pause(pauses: np.ndarray, done: int) -> int:
    later = pauses[pauses.searchsorted(done, "right") :]
    return int(later[0]) if len(later) else done


def _cutting_threads(programs: Programs) -> int:
    crops = len(programs.placement.local_shards) * programs.length * programs.step.layout.crop_numbers[0].size
    fitting = int(_SHARE_OF_MEMORY * memory_bytes() / (3 * crops * math.prod(programs.source.size)))
    return min(core_count(), 32, max(fitting, 1))
