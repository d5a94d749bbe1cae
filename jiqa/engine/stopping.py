"""SIGTERM and Ctrl-C, put off until the step at hand can be saved."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

import jax
from jax.experimental import multihost_utils


class Stopped(KeyboardInterrupt):
    """The run was asked to stop, and has saved its state."""

    def __init__(self, signal_number: int) -> None:
        self.status = 128 + signal_number


@contextmanager
def stop_requests() -> Iterator[Callable[[int], Stopped | None]]:
    """Yields a function from the step to any request to stop. A second signal is not put off."""
    if jax.process_count() > 1:  # JAX takes SIGTERM itself, and picks a step that no host has passed
        yield lambda step: Stopped(signal.SIGTERM) if multihost_utils.reached_preemption_sync_point(step) else None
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
        yield lambda step: Stopped(received[0]) if received else None
    finally:
        restore()
