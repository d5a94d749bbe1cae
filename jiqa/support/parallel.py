"""Work on several cores.

Threads are enough for decoding and for NumPy, which release the interpreter lock. Pillow's encoders hold it, and so
need processes.
"""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from jiqa.support.machine import core_count

Item = TypeVar("Item")
Result = TypeVar("Result")
_importing = threading.Lock()  # two threads that import a circular package at once can each see half of it
_IDLE = 10.0  # seconds after which a worker with no work ends
_PATIENCE = 2.0  # seconds between checks that a call's worker is alive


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


def in_a_worker(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)` in another process. If that dies or cannot start, it runs here, and is replaced."""
    with _importing:
        from joblib.externals.loky import get_reusable_executor  # needs no main guard in a user's script

    try:
        count = min(core_count(), 32)
        workers = get_reusable_executor(count, timeout=_IDLE, initializer=_start_worker, initargs=(os.getpid(),))
        call = workers.submit(function, *arguments)
        while not wait([call], _PATIENCE).done:
            workers.submit(int)  # loky watches a worker that replaced an idle one only once something else wakes it
        result: Result = call.result()
    except (BrokenExecutor, OSError):
        return function(*arguments)
    return result


def _start_worker(run: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the run answers it
    threading.Thread(target=_end_with, args=(run,), daemon=True).start()


def _end_with(run: int) -> None:
    """A run that is killed cannot end its workers, and they would wait on its pipes for ever."""
    while os.name != "posix" or os.getppid() == run:
        time.sleep(1)
    os._exit(1)
