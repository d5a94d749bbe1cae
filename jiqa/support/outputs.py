"""A command replaces only files of the kind that it writes, which it knows by their content."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jiqa.support.errors import InputError

_BYTES_READ = 4096
PREDICTIONS_HEADER = "repeat,image,scene,label,prediction,distortion,data"
GRADED_HEADER = "image,reference,distortion,level,strength"


class Kind(NamedTuple):
    about: str
    fits: Callable[[bytes, bytes], bool]  # of a file's first and last bytes


def _has_header(header: str) -> Callable[[bytes, bytes], bool]:
    return lambda start, _: start.startswith(f"{header}\n".encode())


REPORT = Kind("a report", lambda _, end: b"Made by jiqa " in end)
PREDICTIONS = Kind("a table of predictions", _has_header(PREDICTIONS_HEADER))
TESTS = Kind("a run's tests", lambda start, _: start.startswith(b'{"format_version": ') and b'"tests": {' in start)
REPRODUCTION = Kind(
    "a paper's figures", lambda start, _: start.startswith(b'{\n  "format_version"') and b'"paper"' in start
)
METRICS = Kind("a log of metrics", lambda start, _: b'{"stage": '.startswith(start.lstrip(b"\0")[:10]))
GRADED_TABLE = Kind("a table of distortions", _has_header(GRADED_HEADER))
GRADED_IMAGE = Kind("a distorted image", lambda start, _: b"tEXtSoftware\0jiqa" in start)
MAP = Kind("a map", lambda start, _: b"tEXtSoftware\0Matplotlib" in start)
PLOT = Kind("a plot", lambda start, _: b"tEXtSource\0jiqa compare" in start)
ONNX_MODEL = Kind("an exported model", lambda start, _: start[2:].startswith(b"\x12\x04jiqa"))  # its producer's name


def is_free(path: Path, kind: Kind) -> bool:
    """Whether nothing would be lost by writing there. A device or a pipe is written to, and not replaced."""
    if not path.is_file():
        return not path.is_dir()
    with path.open("rb") as file:
        start = file.read(_BYTES_READ)
        file.seek(max(path.stat().st_size - _BYTES_READ, 0))
        return not start or kind.fits(start, file.read())


def require_free(path: Path, kind: Kind, option: str) -> None:
    if not is_free(path, kind):
        raise InputError(
            f"{option} would overwrite {path}, which is not {kind.about} as jiqa writes it. Choose another {option}, "
            "or move that away."
        )
