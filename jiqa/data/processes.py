"""Work for other processes. Pillow's encoders hold the interpreter lock, so threads would run them one at a time."""

import signal
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any, TypeVar

from jiqa.machine import core_count

Result = TypeVar("Result")


def in_a_worker(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`. If its worker dies or cannot start, it runs here, and the next call gets new ones."""
    from joblib.externals.loky import get_reusable_executor  # needs no `if __name__ == "__main__"` in a user's script

    try:
        workers = get_reusable_executor(min(core_count(), 32), timeout=10, initializer=_leave_signals_to_the_run)
        result: Result = workers.submit(function, *arguments).result()
    except (BrokenExecutor, OSError):
        return function(*arguments)
    return result


def _leave_signals_to_the_run() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
