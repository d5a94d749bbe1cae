"""The images that a command's paths name."""

import io
import logging
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jiqa.support.errors import printable

log = logging.getLogger(__name__)
STDIN = "-"


class Found(NamedTuple):
    file: Path
    folder: Path | None  # that it was searched for in

    @property
    def relative(self) -> Path:
        return self.file.relative_to(self.folder or self.file.parent)


class ImageFiles:
    """Files as they are named, the images in folders, and for `-` the paths on standard input.

    Attributes:
        count: How many there are; None if some are yet to be read from standard input.
        failures: Why each of the paths gone through so far that gave none did so.
        passed_over: The files in those folders that look like images, and are not among these.
    """

    def __init__(self, paths: Sequence[str]) -> None:
        self.failures: list[str] = []
        self.passed_over: list[Path] = []
        self._parts = [self._from_stdin() if path == STDIN else self._at(Path(path)) for path in paths]
        self.count = None if STDIN in paths else sum(len(list(part)) for part in self._parts)

    def __iter__(self) -> Iterator[Found]:
        return (found for part in self._parts for found in part)

    def _at(self, path: Path) -> Iterable[Found]:
        from jiqa.images.folders import search

        if not os.path.isdir(path):
            return [Found(path, None)]
        found = search(path)
        found.warn_of_passed_over()
        self.passed_over += found.passed_over
        for fault in found.faults:
            self._fail(fault)
        if not found.images and not found.faults:
            self._fail(f"{path} holds no image files. Check the path.")
        return [Found(file, path) for file in found.images]

    def _from_stdin(self) -> Iterator[Found]:
        is_empty = True
        for name in _names(sys.stdin.buffer):  # type: ignore[arg-type]
            is_empty = False
            yield from self._at(Path(name))
        if is_empty:
            self._fail("standard input names no images. Give it one path on each line.")

    def _fail(self, message: str) -> None:
        log.error("jiqa: %s", printable(message))
        self.failures.append(message)


def _names(stream: io.BufferedIOBase) -> Iterator[str]:
    """Lines, or what `find -print0` writes, as they arrive. Windows PowerShell saves a list in UTF-16."""
    rest = stream.read1()
    if rest.startswith((b"\xff\xfe", b"\xfe\xff")):
        rest = os.fsencode((rest + stream.read()).decode("utf-16", "replace"))
    rest = rest.removeprefix(b"\xef\xbb\xbf")
    separator = b"\0" if b"\0" in rest else b"\n"
    while True:
        *names, rest = rest.split(separator)
        yield from _decoded(names, separator)
        if not (more := stream.read1()):
            yield from _decoded([rest], separator)
            return
        rest += more


def _decoded(names: list[bytes], separator: bytes) -> Iterator[str]:
    return (os.fsdecode(name.rstrip(b"\r") if separator == b"\n" else name) for name in names if name.strip())
