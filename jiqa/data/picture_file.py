"""A file of decoded images, which the processes of one run on one machine fill and read together.

It is a series of records: a header with the image's name and shape, and then its pixels. It has no name in any folder
once all have opened it, and so ends with the run.
"""

import hashlib
import os
import platform
import shutil
import struct
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from jiqa.files import cache_folder

_HEADER = struct.Struct("16s3I")  # the digest of a name; height, width and channels


@dataclass(frozen=True, slots=True)
class OnDisk:
    """Slices like the array that it holds, and reads only the rows that are asked for."""

    file: "PictureFile"
    offset: int
    shape: tuple[int, ...]

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        top, bottom, _ = index[0].indices(self.shape[0])
        rows = np.empty((bottom - top, *self.shape[1:]), np.uint8)
        self.file.read_into(rows, self.offset + top * self.shape[1] * self.shape[2])
        return rows[:, index[1]]


class PictureFile:
    """Safe to share among threads. Processes share it if they open it with the same `run`, before any calls `hide`."""

    def __init__(self, run: str = "") -> None:
        self._folder = _writable_folder()
        self._path = self._folder / f"images-{run}-{platform.node()}" if run else None
        self._file: FileIO
        if self._path:
            self._file = FileIO(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600), "r+")
        else:
            self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        # Of what is free, and not of what this file holds, so that several runs together also leave half.
        self._left_free = shutil.disk_usage(self._folder).free / 2
        self._lock = threading.RLock()
        self._pictures: dict[bytes, OnDisk] = {}
        self._end = 0
        self.pixel_bytes = 0

    def hide(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)

    def find(self, name: str) -> OnDisk | None:
        with self._exclusive():
            return self._pictures.get(_digest(name))

    def add(self, name: str, image: np.ndarray, most_bytes: float) -> OnDisk | None:
        """None if its pixels would then pass `most_bytes`, or the disk has no room."""
        digest = _digest(name)
        with self._exclusive():
            if digest in self._pictures:
                return self._pictures[digest]
            spare = shutil.disk_usage(self._folder).free - self._left_free
            if image.nbytes > min(most_bytes - self.pixel_bytes, spare):
                return None
            # A record that a full disk cuts short is never read, and the next one is written over it.
            self._file.truncate(self._end)
            self._file.seek(self._end)
            self._write(_HEADER.pack(digest, *image.shape) + image.tobytes())
            self._read_new_headers()
            return self._pictures.get(digest)

    def read_into(self, buffer: Any, offset: int) -> None:
        if hasattr(os, "preadv"):
            os.preadv(self._file.fileno(), [buffer], offset)
            return
        with self._lock:  # Windows reads only at the file's one position
            self._file.seek(offset)
            self._file.readinto(buffer)

    def _write(self, record: bytes) -> None:
        self._file.write(record)

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        """Keeps out other threads and processes, and takes note of what those have added."""
        with self._lock:
            if not self._path:
                yield
                return
            import fcntl  # not on Windows, where JAX has no runs of several processes either

            fcntl.flock(self._file, fcntl.LOCK_EX)
            try:
                self._read_new_headers()
                yield
            finally:
                fcntl.flock(self._file, fcntl.LOCK_UN)

    def _read_new_headers(self) -> None:
        size = os.fstat(self._file.fileno()).st_size
        header = bytearray(_HEADER.size)
        while (start := self._end + _HEADER.size) <= size:
            self.read_into(header, self._end)
            digest, height, width, channels = _HEADER.unpack(header)
            length = height * width * channels
            if start + length > size:
                return
            self._pictures[digest] = OnDisk(self, start, (height, width, channels))
            self._end = start + length
            self.pixel_bytes += length


def _digest(name: str) -> bytes:
    return hashlib.blake2b(name.encode(errors="surrogatepass"), digest_size=16).digest()


def _writable_folder() -> Path:
    """The system's temporary folder is the second choice, since it may be memory."""
    with suppress(OSError):
        folder = cache_folder()
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return Path(tempfile.gettempdir())
