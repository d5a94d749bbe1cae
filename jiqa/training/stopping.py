"""How the engine learns that it should stop. The commands connect this to signals."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Stopped(KeyboardInterrupt):
    """The run was asked to stop, and has saved its state."""

    def __init__(self, signal_number: int) -> None:
        self.status = 128 + signal_number


class StopRequests:
    """The default source of requests to stop, which never has any."""

    @contextmanager
    def deferred(self) -> Iterator[Callable[[], int]]:
        """Defer signals while there is work to save. Yields a function that returns the signal's number, or 0."""
        yield lambda: 0
