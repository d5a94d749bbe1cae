"""Results that a device has yet to give. Waiting for one only when it is needed lets many images share a call."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

MOST_WAITING = 1024
Tag = TypeVar("Tag")


class Pending(NamedTuple):
    is_ready: Callable[[], bool]
    result: Callable[[], Any]  # waits for it, and first sends a call that is not full

    def then(self, function: Callable[[Any], Any]) -> "Pending":
        return Pending(self.is_ready, lambda: function(self.result()))


def finished(value: Any) -> Pending:
    return Pending(lambda: True, lambda: value)


def in_order(
    items: Iterable[tuple[Tag, Sequence[Pending]]], most_waiting: int = MOST_WAITING
) -> Iterator[tuple[Tag, list[Any]]]:
    """Each item's tag with its results, as soon as they and those of all earlier items are there."""
    waiting: deque[tuple[Tag, Sequence[Pending]]] = deque()

    def oldest() -> tuple[Tag, list[Any]]:
        tag, results = waiting.popleft()
        return tag, [pending.result() for pending in results]

    for item in items:
        waiting.append(item)
        while waiting and (len(waiting) > most_waiting or all(pending.is_ready() for pending in waiting[0][1])):
            yield oldest()
    while waiting:
        yield oldest()
