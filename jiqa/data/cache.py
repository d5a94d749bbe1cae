"""Decoded images, kept so that each is made once. Memory stays level however many there are."""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import IO, TypeAlias

import numpy as np

from jiqa.errors import InputError
from jiqa.files import cache_folder

_IN_MEMORY = 256 * 2**20  # so that a small set needs no disk


@dataclass(frozen=True, slots=True)
class _OnDisk:
    """Slices like the array that it holds, and reads only the rows that are asked for."""

    file: IO[bytes]
    offset: int
    shape: tuple[int, ...]

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        top, bottom, _ = index[0].indices(self.shape[0])
        rows = np.empty((bottom - top, *self.shape[1:]), np.uint8)
        os.preadv(self.file.fileno(), [rows.data], self.offset + top * self.shape[1] * self.shape[2])
        return rows[:, index[1]]


Picture: TypeAlias = np.ndarray | _OnDisk  # `picture[:, :]` is an array


class ImageCache:
    """The first images stay in memory, and the next go to a file that has no name and so ends with the process.

    Once it is full it keeps what it has. Training visits images at random, so no other choice would hit more often.
    """

    def __init__(self) -> None:
        self._pictures: dict[Hashable, Picture] = {}
        self._lock = threading.Lock()
        self._limit = _limit_in_bytes()
        self._file: IO[bytes] | None = None
        self.bytes_in_memory = self.bytes_on_disk = 0

    def get(self, key: Hashable, make: Callable[[], np.ndarray]) -> Picture:
        if (picture := self._pictures.get(key)) is not None:
            return picture
        image = make()
        with self._lock:
            if key not in self._pictures and (kept := self._keep(image)) is not None:
                self._pictures[key] = kept
        return image

    def _keep(self, image: np.ndarray) -> Picture | None:
        if self.bytes_in_memory + self.bytes_on_disk + image.nbytes > self._limit:
            return None
        if self.bytes_in_memory + image.nbytes <= _IN_MEMORY:
            self.bytes_in_memory += image.nbytes
            return image
        try:
            file = self._file or self._open()
            written = os.pwrite(file.fileno(), np.ascontiguousarray(image).data, self.bytes_on_disk)
        except OSError:
            written = 0
        if written < image.nbytes:  # a full or read-only disk only makes training slower
            self._limit = 0
            return None
        self.bytes_on_disk += written
        return _OnDisk(file, self.bytes_on_disk - written, image.shape)

    def _open(self) -> IO[bytes]:
        try:
            (folder := cache_folder()).mkdir(parents=True, exist_ok=True)  # not /tmp, which may be memory
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        except OSError:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._limit = min(self._limit, self.bytes_in_memory + shutil.disk_usage(self._file.fileno()).free / 2)
        return self._file


def _limit_in_bytes() -> float:
    text = os.environ.get("JIQA_CACHE_GB") or "200"
    try:
        return float(text) * 1e9
    except ValueError as error:
        raise InputError(f"JIQA_CACHE_GB is '{text}'. Set it to a number of gigabytes, such as 50.") from error
