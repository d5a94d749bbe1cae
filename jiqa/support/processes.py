"""Work for other processes. Pillow's encoders hold the interpreter lock, so threads would run them one at a time."""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, wait
from typing import Any, TypeVar

from jiqa.support.machine import core_count

Result = TypeVar("Result")

_IDLE = 10.0  # seconds after which a worker with no work ends
_PATIENCE = 2.0  # seconds between checks that a call's worker is alive


def in_a_worker(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`. If its worker dies or cannot start, it runs here, and the next call gets new ones."""
    from joblib.externals.loky import get_reusable_executor  # needs no `if __name__ == "__main__"` in a user's script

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
