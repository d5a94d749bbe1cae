"""Text for a terminal."""

import logging
import os
import sys
from collections.abc import Iterable
from typing import Any

from jiqa.support.errors import printable

log = logging.getLogger(__name__)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def discard_stdout() -> None:
    """Send later output nowhere, once the pipe's reader has gone, as after `| head`."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def print_now(text: str) -> bool:
    """Print and flush. Returns False if the pipe has been closed."""
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except BrokenPipeError:
        discard_stdout()
        return False
    return True


def progress_bar(images: Iterable[Any] | None, count: int | None) -> Any:
    """A progress bar on stderr, if that is a terminal."""
    from tqdm import tqdm

    return tqdm(images, total=count, unit=" images", leave=False, disable=count == 1 or None)


def log_scoring_devices(precision: str = "float32") -> None:
    import jax

    from jiqa.support.devices import describe_devices

    log.info("Devices: %s. Precision: %s.", describe_devices(jax.local_devices()), precision)


def exit_status(*, done: int, failed: int) -> int:
    return 0 if not failed else 1 if done else 2
