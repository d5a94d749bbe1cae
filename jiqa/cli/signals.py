"""SIGTERM and Ctrl-C in a training run. They end it at once, unless there are steps to save first."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from jiqa.training import stopping

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def _watch(wakeups: socket.socket) -> None:
    """On a thread, since a handler would wait for a compilation to end."""
    while message := wakeups.recv(1):
        if message[0] in _SIGNALS and not stopping.request(message[0]):
            os._exit(128 + message[0])  # writes are atomic, so nothing is harmed


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    watcher = threading.Thread(target=_watch, args=(reader,), daemon=True)
    watcher.start()
    with ExitStack() as undo:
        undo.callback(reader.close)
        undo.callback(watcher.join)
        undo.callback(writer.close)
        undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno()))
        for number in _SIGNALS:
            undo.callback(signal.signal, number, signal.signal(number, lambda *_: None) or signal.SIG_DFL)
        yield
