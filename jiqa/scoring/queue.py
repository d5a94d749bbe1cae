"""How the work of many images shares calls of the devices, while their results keep their order.

A result is waited for only when it is needed. Until then more images are decoded, and join the next batch.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jiqa.ops.platforms import is_tracing
from jiqa.support.parallel import map_ahead

Item = TypeVar("Item")

MOST_WAITING = 1024  # items whose results are not yet given


class Pending(NamedTuple):
    """A result that a device may have yet to give."""

    is_ready: Callable[[], bool]
    result: Callable[[], Any]  # waits for it, and first sends a batch that is not full

    def then(self, function: Callable[[Any], Any]) -> "Pending":
        return Pending(self.is_ready, lambda: function(self.result()))


def finished(value: Any) -> Pending:
    return Pending(lambda: True, lambda: value)


def together(parts: Sequence[Pending]) -> Pending:
    """The list of their results."""
    return Pending(lambda: all(part.is_ready() for part in parts), lambda: [part.result() for part in parts])


def drive(
    items: Iterable[Item],
    submit: Callable[[Any], Pending],
    *,
    prepare: Callable[[Item], Any] | None = None,
    memory_share: Callable[[Item], float] = lambda _: 0,
    threads_per_core: int = 1,
    most_waiting: int = MOST_WAITING,
) -> Iterator[Any]:
    """Yield each item's result, in order, as soon as it is there.

    Args:
        items: They are taken as they are needed.
        submit: Queues what `prepare` gave. It runs on the caller's thread.
        prepare: An item's own work, such as decoding. It runs ahead, on other threads.
        memory_share: An item's share of what may be prepared at once.
        threads_per_core: For `prepare`.
        most_waiting: With more items than this unanswered, the oldest is waited for.
    """
    if prepare is None:
        prepared = items
    elif isinstance(items, list) and len(items) == 1 and not is_tracing():
        prepared = map(prepare, items)  # a thread would only delay it, unless it has to escape the caller's jit
    else:
        prepared = map_ahead(prepare, items, memory_share, threads_per_core)
    waiting: deque[Pending] = deque()
    for pending in map(submit, prepared):
        waiting.append(pending)
        while waiting and (len(waiting) > most_waiting or waiting[0].is_ready()):
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


class Call(NamedTuple):
    """One call of the devices, yet to be made."""

    start: Callable[[], Any]  # gives arrays whose first axis is of rows, without waiting for them
    owners: Sequence[tuple[int, int | slice]]  # an item's number in its batch, and rows that are its own


class Batcher(ABC, Generic[Item]):
    """Turns a batch of items into calls. An item's rows must not depend on the other items."""

    most_load = Fraction(1)  # that a batch grows to for the sake of its groups

    @property
    @abstractmethod
    def calls_under_way(self) -> int:
        """At most. Each holds its inputs in memory."""

    @abstractmethod
    def load(self, item: Item) -> Fraction:
        """The share of a batch that it fills."""

    def group(self, item: Item) -> Hashable:
        """Items of one group have work in common, and so wait for each other. None is no group."""
        return None

    @abstractmethod
    def calls(self, items: Sequence[Item]) -> Iterator[Call]: ...


@dataclass
class _Outputs:
    on_devices: Any

    def is_ready(self) -> bool:
        return all(array.is_ready() for array in jax.tree.leaves(self.on_devices))

    @cached_property
    def on_host(self) -> Any:
        return jax.tree.map(np.asarray, self.on_devices)

    def rows(self, rows: int | slice) -> Any:
        return jax.tree.map(lambda array: array[rows], self.on_host)


_Parts = list[tuple[_Outputs, int | slice]]  # of one item; empty until it is sent


@dataclass
class _Batch:
    items: list[Any] = field(default_factory=list)
    parts: list[_Parts] = field(default_factory=list)
    groups: set[Hashable] = field(default_factory=set)
    load: Fraction = Fraction(0)


class Queue(Generic[Item]):
    """Gathers items until a batch is full, or one of their results is needed. It is for one thread."""

    def __init__(self, batcher: Batcher[Item]) -> None:
        self._batcher = batcher
        self._batch = _Batch()
        self._under_way: deque[_Outputs] = deque()

    def add(self, item: Item) -> Pending:
        """Queue an item. Its result is a list, of its rows in each call, as NumPy's arrays."""
        load, group = self._batcher.load(item), self._batcher.group(item)
        if group is not None and group in self._batch.groups:
            is_full = self._batch.load >= self._batcher.most_load
        else:
            is_full = self._batch.load + load > 1
        if is_full:
            self._send()
        parts: _Parts = []
        self._batch.items.append(item)
        self._batch.parts.append(parts)
        self._batch.groups.add(group)
        self._batch.load += load
        if group is None and self._batch.load >= 1:
            self._send()

        def result() -> list[Any]:
            if not parts:
                self._send()
            return [outputs.rows(rows) for outputs, rows in parts]

        return Pending(lambda: bool(parts) and parts[-1][0].is_ready(), result)

    def _send(self) -> None:
        batch, self._batch = self._batch, _Batch()
        for call in self._batcher.calls(batch.items):
            while len(self._under_way) >= self._batcher.calls_under_way:
                jax.block_until_ready(self._under_way.popleft().on_devices)
            outputs = _Outputs(jax.copy_to_host_async(call.start()))
            self._under_way.append(outputs)
            for number, rows in call.owners:
                batch.parts[number].append((outputs, rows))
