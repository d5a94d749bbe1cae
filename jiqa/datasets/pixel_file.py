"""A file of decoded images, which outlasts a run and which the processes of one machine fill and read together.

It is a series of records: a header, and then an image's pixels. Readers map it into memory, so the system keeps as
much of it there as the machine has room for, once for all processes.
"""

import hashlib
import mmap
import os
import platform
import shutil
import struct
import threading
import time
import weakref
import zlib
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np

from jiqa.support.cache import cache_folder

_VERSION = 1  # to be raised when the records, or a distortion's results, change
_FIELDS = struct.Struct("<16sQI")  # the digest of the image's name, the count of its bytes, and their checksum
_CHECKSUM = struct.Struct("<I")  # of those fields
_HEADER_BYTES = _FIELDS.size + _CHECKSUM.size
_KEPT_SECONDS = 30 * 24 * 3600  # after its last use


class _Record(NamedTuple):
    offset: int
    length: int
    checksum: int


class PixelFile:
    """Safe to share among threads. All such files together take at most `most_bytes`, and half of the disk's room.

    Each machine has its own, since the locks of a network disk may not reach other machines.
    """

    def __init__(self, name: str, most_bytes: float) -> None:
        folder = cache_folder() / f"images-{_VERSION}"
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / f"{name}-{platform.node()}.pixels"
        self._file = FileIO(os.open(self._path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600), "r+")
        weakref.finalize(self, self._file.close)
        self._most_bytes = most_bytes
        self._threads_lock = threading.Lock()
        self._processes_lock = filelock.FileLock(folder / f"{platform.node()}.lock", poll_interval=0.002)
        self._records: dict[bytes, _Record] = {}
        self._mapped = np.empty(0, np.uint8)
        self.length = 0  # up to the end of the last whole record
        self._path.touch()
        for other, status in self._other_files():
            if status.st_mtime < time.time() - _KEPT_SECONDS:
                other.unlink(missing_ok=True)

    def find(self, name: str) -> int | None:
        """The offset of this image's pixels, if they are here and undamaged."""
        digest = _digest(name)
        if digest not in self._records:
            with self._threads_lock, self._processes_lock:
                self._read_new_headers()
        if (record := self._records.get(digest)) is None:
            return None
        pixels = self.content()[record.offset : record.offset + record.length]
        return record.offset if zlib.crc32(pixels.data) == record.checksum else None

    def add(self, name: str, image: np.ndarray) -> int | None:
        """The offset of its pixels, or None if there is no room."""
        pixels = image.tobytes()
        fields = _FIELDS.pack(_digest(name), len(pixels), zlib.crc32(pixels))
        with self._threads_lock, self._processes_lock:
            self._read_new_headers()
            if not self._make_room(_HEADER_BYTES + len(pixels)):
                return None
            # A record that a full disk cuts short is never read, and the next one is written over it.
            start = self.length
            self._file.truncate(start)
            self._file.seek(start)
            self._write(fields + _CHECKSUM.pack(zlib.crc32(fields)) + pixels)
            self._read_new_headers()
            return start + _HEADER_BYTES if self.length > start else None

    def content(self) -> np.ndarray:
        """All of its bytes."""
        with self._threads_lock:
            if len(self._mapped) < self.length:
                mapping = mmap.mmap(self._file.fileno(), self.length, access=mmap.ACCESS_READ)
                self._mapped = np.frombuffer(mapping, np.uint8)
            return self._mapped

    def _write(self, record: bytes) -> None:
        self._file.write(record)

    def _read_new_headers(self) -> None:
        """A later record of one name replaces an earlier one, which was damaged."""
        size = os.fstat(self._file.fileno()).st_size
        while (offset := self.length + _HEADER_BYTES) <= size:
            self._file.seek(self.length)
            header = self._file.read(_HEADER_BYTES)
            fields = header[: _FIELDS.size]
            digest, length, checksum = _FIELDS.unpack(fields)
            if header[_FIELDS.size :] != _CHECKSUM.pack(zlib.crc32(fields)) or offset + length > size:
                return
            self.length = offset + length
            self._records[digest] = _Record(offset, length, checksum)

    def _make_room(self, wanted: int) -> bool:
        """Delete the files that have been unused the longest, as far as that is needed and helps."""
        others = self._other_files()
        total = self.length + sum(status.st_size for _, status in others)
        limit = min(self._most_bytes, (shutil.disk_usage(self._path.parent).free + total) / 2)
        if self.length + wanted > limit:
            return False
        for other, status in others:
            if total + wanted > limit:
                other.unlink(missing_ok=True)
                total -= status.st_size
        return True

    def _other_files(self) -> list[tuple[Path, os.stat_result]]:
        """The oldest first."""
        found = []
        for file in self._path.parent.glob("*.pixels"):
            with suppress(FileNotFoundError):  # another run has just deleted it
                if file != self._path:
                    found.append((file, file.stat()))
        return sorted(found, key=lambda entry: entry[1].st_mtime)


def _digest(name: str) -> bytes:
    return hashlib.blake2b(name.encode(errors="surrogatepass"), digest_size=16).digest()
