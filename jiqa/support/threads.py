"""Decoding on several cores. Pillow and NumPy release the interpreter lock, so threads are enough."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from jiqa.support.machine import core_count

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_ahead(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    memory_share: Callable[[Item], float] = lambda _: 0,
    threads_per_core: int = 1,
) -> Iterator[Result]:
    """`map`, in order, with only a few results waiting at a time so that memory stays level.

    The `memory_share` of the items under way adds up to 1 at most, unless there is only one.
    """
    threads = min(threads_per_core * core_count(), 16)
    waiting: deque[tuple[Future[Result], float]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            size = memory_share(item)
            while waiting and size + sum(other for _, other in waiting) > 1:
                yield waiting.popleft()[0].result()
            waiting.append((pool.submit(function, item), size))
            if len(waiting) > threads:
                yield waiting.popleft()[0].result()
        while waiting:
            yield waiting.popleft()[0].result()
