"""How training stops early. A signal, a failure and a divergence all end in one `Stop`, on which the hosts agree."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from jiqa.support import hosts


class Stopped(KeyboardInterrupt):
    """The run was asked to stop, and has saved its state."""

    def __init__(self, signal_number: int) -> None:
        self.status = 128 + signal_number


_listening: list["Stop"] = []  # of the main thread's loop, while it has steps to save


def request(signal_number: int) -> bool:
    """Ask the loop to save and stop. False if there is nothing to save, or it was asked before: then end at once."""
    for stop in _listening:
        if not stop.signal:
            stop.signal = signal_number
            return True
    return False


class Stop:
    """One loop's reasons to stop. Leaving its block raises the first that the hosts have agreed on."""

    def __init__(self) -> None:
        self.signal = 0
        self.cause: BaseException | None = None
        self._failure: Exception | None = None
        self._poll = hosts.Poll()

    def __enter__(self) -> "Stop":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self in _listening:
            _listening.remove(self)
        if kind is None and (cause := self.cause or (self.signal and Stopped(self.signal))):
            raise cause

    def listen(self) -> None:
        """Take requests from now on, since there are steps to save."""
        if not _listening and threading.current_thread() is threading.main_thread():
            _listening.append(self)

    def fail(self, error: Exception) -> None:
        self._failure = self._failure or error

    @contextmanager
    def on_failure(self) -> Iterator[None]:
        """Put an error off until all hosts know of it, and the steps so far are saved."""
        try:
            yield
        except Exception as error:
            self.fail(error)

    def is_agreed(self, *, wait: bool = False) -> bool:
        """Every host calls this at the same points, and gets the same answer. See `hosts.Poll` for `wait`."""
        signals, failures = self._poll(np.array([self.signal, self._failure is not None], np.int32), wait=wait).T
        if failures.any():
            self.cause = self._failure or hosts.failure_of(int(failures.argmax()))
        elif signals.any():
            self.cause = Stopped(int(signals.max()))
        return self.cause is not None
