"""The `jiqa` command. Each subcommand imports its work only when it runs, so that --help answers at once."""

import argparse
import atexit
import gc
import io
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from jiqa.cli import (
    compare,
    distort,
    doctor,
    evaluate,
    export,
    importing,
    listing,
    prepare,
    reproduce,
    score,
    table,
    train,
)
from jiqa.cli.output import discard_stdout, printable_lines
from jiqa.images.notices import ImageWarning
from jiqa.support.errors import InputError, printable
from jiqa.support.version import __version__

_COMMANDS = {
    "score": score,
    "compare": compare,
    "train": train,
    "eval": evaluate,
    "table": table,
    "reproduce": reproduce,
    "import": importing,
    "export": export,
    "prepare": prepare,
    "distort": distort,
    "list": listing,
    "doctor": doctor,
}
_TRAINING = {"train", "reproduce"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 when done, 1 when some inputs failed and the rest were done, and 2 when nothing could be done."""
    parser = argparse.ArgumentParser("jiqa", description="Train and run image-quality models.")
    parser.add_argument("--version", action="version", version=f"jiqa {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        module.add_arguments(
            commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        )
    options, options_left = parser.parse_known_args(arguments)
    if options.command in _TRAINING:
        options.overrides = options_left
    elif options_left:
        parser.error(f"unrecognized arguments: {' '.join(options_left)}")

    gc.set_threshold(50_000)  # importing and tracing make many objects that last, and each collection walks them
    atexit.register(gc.freeze)  # as would those at exit
    _raise_pillows_limit()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file name must not fail on a narrow locale
        sys.stdout.reconfigure(errors="backslashreplace")
    status = 0
    try:
        with _logging_to_stderr(), _warning_in_plain_lines():
            status = _COMMANDS[options.command].run(options)
        sys.stdout.flush()
    except BrokenPipeError:
        discard_stdout()
        return status
    except KeyboardInterrupt as stop:
        return int(getattr(stop, "status", 130))  # a run that has saved its state says which signal stopped it
    except InputError as error:
        message = str(error)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        message = f"{cause}. Check the path, its permissions and the free space."
    except MemoryError:
        message = "Memory has run out. Close other programs, or use smaller images or a smaller batch."
    except (RuntimeError, ValueError) as error:  # JAX raises either
        if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
            raise
        message = _out_of_device_memory(options.command, error)
    else:
        return status
    print("jiqa:", printable_lines(message), file=sys.stderr)
    return 2


def _raise_pillows_limit() -> None:
    from PIL import Image

    from jiqa.images.raster import MAX_PIXELS

    Image.MAX_IMAGE_PIXELS = MAX_PIXELS


def _out_of_device_memory(command: str, error: Exception) -> str:
    cause = str(error).strip().partition("\n")[0]
    if command in _TRAINING:
        fix = "divide each step with --config.STAGE.accumulate=2, set --config.feed=host, or use a smaller batch"
    else:
        fix = "choose another with CUDA_VISIBLE_DEVICES, or use the CPU with JAX_PLATFORMS=cpu"
    return f"The device's memory has run out ({cause}). Close other programs on it, or {fix}."


class _Printable(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable_lines(super().format(record))


@contextmanager
def _logging_to_stderr() -> Iterator[None]:
    # These report on their own workings. Orbax, grain and TFDS log through absl.
    for library in ("matplotlib", "jax2onnx", "onnx_ir"):
        logging.getLogger(library).setLevel(logging.ERROR)
    for library in ("absl", "asyncio", "imagecodecs", "tifffile"):  # what they log as errors is raised too
        logging.getLogger(library).setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", module=r"PIL\.")  # the loader reports what matters
    handler, loggers = logging.StreamHandler(), [logging.getLogger(name) for name in ("jiqa", "tfds_builders")]
    handler.setFormatter(_Printable())
    for logger in loggers:
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(handler)
            logger.propagate = True


@contextmanager
def _warning_in_plain_lines() -> Iterator[None]:
    with warnings.catch_warnings(action="always", category=ImageWarning):
        show = warnings.showwarning

        def show_or_log(message: Warning | str, *details: Any, **named: Any) -> None:
            if isinstance(message, ImageWarning):
                logging.getLogger("jiqa").warning("jiqa: warning: %s", printable(str(message)))
            else:
                show(message, *details, **named)

        warnings.showwarning = show_or_log
        yield
