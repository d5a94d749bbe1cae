"""SIGTERM and Ctrl-C in a training run. They end it at once, unless there are steps to save first."""

import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

from jiqa.training.stopping import Stopped, StopRequests

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class _Signals(StopRequests):
    def __init__(self) -> None:
        self._deferring = False
        self._received = 0

    @contextmanager
    def deferred(self) -> Iterator[Callable[[], int]]:
        self._deferring = True
        try:
            yield lambda: self._received
        finally:
            self._deferring = bool(self._received)  # the run is then on its way out
        if self._received:
            raise Stopped(self._received)

    def note(self, number: int, _: FrameType | None) -> None:
        self._received = self._received or number

    def watch(self, wakeups: socket.socket) -> None:
        """On a thread, since a handler would wait for a compilation to end. A second signal is not put off."""
        count = 0
        while message := wakeups.recv(1):
            if message[0] in _SIGNALS:
                count += 1
                if count > 1 or not self._deferring:
                    os._exit(128 + message[0])  # writes are atomic, so nothing is harmed


@contextmanager
def stopping_on_signals() -> Iterator[StopRequests]:
    if threading.current_thread() is not threading.main_thread():
        yield StopRequests()
        return
    signals = _Signals()
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    watcher = threading.Thread(target=signals.watch, args=(reader,), daemon=True)
    watcher.start()
    with ExitStack() as undo:
        undo.callback(reader.close)
        undo.callback(watcher.join)
        undo.callback(writer.close)
        undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno()))
        for number in _SIGNALS:
            undo.callback(signal.signal, number, signal.signal(number, signals.note) or signal.SIG_DFL)
        yield signals
