"""Decoded images, kept so that each is made once. Memory stays level however many there are."""

import os
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from jiqa.data.picture_file import OnDisk, PictureFile
from jiqa.errors import InputError

_IN_MEMORY = 256 * 2**20  # so that a small set needs no disk

Picture: TypeAlias = np.ndarray | OnDisk  # `picture[:, :]` is an array
Key: TypeAlias = tuple[Hashable, ...]  # whose parts' `str` names the same image in every process


class ImageCache:
    """The first images stay in memory, and the next go to `file`, or else to a file of its own.

    Once it is full it keeps what it has. Training visits images at random, so no other choice would hit more often.
    """

    def __init__(self, file: PictureFile | None = None) -> None:
        self._pictures: dict[Key, Picture] = {}
        self._lock = threading.Lock()
        self._limit = _limit_in_bytes()
        self._file = file
        self.bytes_in_memory = 0

    @property
    def bytes_on_disk(self) -> int:
        return self._file.pixel_bytes if self._file else 0

    def get(self, key: Key, make: Callable[[], np.ndarray]) -> Picture:
        if (picture := self._pictures.get(key)) is not None:
            return picture
        name = repr([(type(part).__name__, str(part)) for part in key])
        with suppress(OSError):  # some network disks have no locks
            if self._file and (found := self._file.find(name)):
                return self._pictures.setdefault(key, found)
        image = make()
        with self._lock:
            if key not in self._pictures and (kept := self._keep(name, image)) is not None:
                self._pictures[key] = kept
        return image

    def _keep(self, name: str, image: np.ndarray) -> Picture | None:
        if self.bytes_in_memory + self.bytes_on_disk + image.nbytes > self._limit:
            return None
        if self.bytes_in_memory + image.nbytes <= _IN_MEMORY:
            self.bytes_in_memory += image.nbytes
            return image
        try:
            self._file = self._file or PictureFile()
            return self._file.add(name, image, self._limit - self.bytes_in_memory)
        except OSError:  # a full or read-only disk only makes training slower
            self._limit = 0
            return None


def _limit_in_bytes() -> float:
    text = os.environ.get("JIQA_CACHE_GB") or "200"
    try:
        return float(text) * 1e9
    except ValueError as error:
        raise InputError(f"JIQA_CACHE_GB is '{text}'. Set it to a number of gigabytes, such as 50.") from error
