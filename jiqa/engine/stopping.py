"""SIGTERM and Ctrl-C, put off until the step at hand can be saved."""

import itertools
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

import jax
from jax.experimental import multihost_utils

_steps_of_all_stages = itertools.count(1)  # JAX agrees on a step to stop at, and so needs a count that only rises


class Stopped(KeyboardInterrupt):
    """The run was asked to stop, and has saved its state."""

    def __init__(self, signal_number: int) -> None:
        self.status = 128 + signal_number


@contextmanager
def stop_requests() -> Iterator[Callable[[], Stopped | None]]:
    """Yields a function to call after each step, which gives any request to stop. A second signal is not put off."""
    if jax.process_count() > 1:
        yield _agreed_request
        return
    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if in_main_thread}
    received: list[int] = []

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def note(number: int, _: FrameType | None) -> None:
        received.append(number)
        restore()

    for number in before:
        signal.signal(number, note)
    try:
        yield lambda: Stopped(received[0]) if received else None
    finally:
        restore()


def _agreed_request() -> Stopped | None:
    """JAX takes SIGTERM itself, and picks a step that no host has passed."""
    reached = multihost_utils.reached_preemption_sync_point(next(_steps_of_all_stages))
    return Stopped(signal.SIGTERM) if reached else None
