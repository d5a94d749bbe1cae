"""Progress bars, on a terminal or in a notebook, and nowhere else."""

import logging
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

_is_wanted = ContextVar("progress", default=True)


def bar(items: Iterable[Any] | None, name: str, count: int | None = None, *, leave: bool = False, **style: Any) -> Any:
    if _is_wanted.get() and _in_notebook():
        with warnings.catch_warnings(action="ignore"):  # without ipywidgets it warns, and draws in text
            from tqdm.auto import tqdm as either

        return either(items, name, count, leave=leave, **style)

    from tqdm import tqdm

    return tqdm(items, name, count, leave=leave, disable=None if _is_wanted.get() else True, **style)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class _Lines(logging.StreamHandler):  # type: ignore[type-arg]
    """Progress goes to stderr, and warnings go on to the program's own handlers."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            super().emit(record)
        else:
            logging.getLogger().handle(record)


@contextmanager
def showing(progress: bool) -> Iterator[None]:
    """For a call from Python. The commands' lines are shown too, unless the program has set up jiqa's log itself."""
    with ExitStack() as undo:
        undo.callback(_is_wanted.reset, _is_wanted.set(progress))
        logger = logging.getLogger("jiqa")
        if progress and not (logger.level or logger.handlers or logger.isEnabledFor(logging.INFO)):
            undo.callback(setattr, logger, "propagate", logger.propagate)
            undo.callback(logger.setLevel, logging.NOTSET)
            undo.callback(logger.removeHandler, handler := _Lines())
            logger.addHandler(handler)
            logger.setLevel(logging.INFO)
            logger.propagate = False
        yield
