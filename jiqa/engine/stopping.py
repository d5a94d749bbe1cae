"""How the engine learns that it should stop. The commands connect this to signals."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Stopped(KeyboardInterrupt):
    """The run was asked to stop, and has saved its state."""

    def __init__(self, signal_number: int) -> None:
        self.status = 128 + signal_number


class StopRequests:
    """These never come."""

    @contextmanager
    def deferred(self) -> Iterator[Callable[[], int]]:
        """While there is work to save. It yields a function that gives the number of any signal so far, or 0."""
        yield lambda: 0
