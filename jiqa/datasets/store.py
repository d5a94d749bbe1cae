"""The images that training cuts crops from. Each has a number, and is decoded and distorted once."""

import hashlib
import os
import threading
import zlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np

from jiqa.datasets.pixel_file import PixelFile
from jiqa.datasets.survey import Hashes, Sizes, raster_hash
from jiqa.distortions import Distortion
from jiqa.images.colour_spaces import SRGB
from jiqa.images.loading import ImageFile, load_image, memory_share, read_raster
from jiqa.images.policy import centre
from jiqa.images.raster import Raster
from jiqa.images.views import NUMPY_VIEWS
from jiqa.support.errors import InputError
from jiqa.support.machine import memory_bytes
from jiqa.support.parallel import in_a_worker, map_ahead
from jiqa.support.progress import bar
from jiqa.support.records import Size

_VALUES_WORTH_A_WORKER = 3 * 400**2
_SHARE_OF_MEMORY = 0.25  # for images that the disk has no room for


class Picture(NamedTuple):
    """A file, and what is done to it before crops are cut."""

    file: ImageFile
    size: Size = ()  # to resize it to
    longest_side: int = 0  # a larger image gives its centre; 0 is no limit
    distortion: Distortion | None = None  # the undistorted picture must have a number too
    level: int = 0
    name: str = ""  # which seeds the distortion


class ImageStore:
    """The pictures of one dataset. Any thread may read them, while none is being numbered.

    They are kept in a `PixelFile`, or else in memory. Once both are full they keep what they have: training visits
    images at random, so no other choice would hit more often.
    """

    def __init__(self, hashes: Hashes, sizes: Sizes) -> None:
        self.hashes = hashes
        self.sizes = np.zeros((0, 2), np.int32)  # each picture's height and width
        self._file_sizes = sizes
        self._pictures: list[Picture] = []
        self._numbers: dict[str, int] = {}
        self._offsets = np.zeros(0, np.int64)  # in the file; -1 for a picture that is not there
        self._in_memory: dict[int, np.ndarray] = {}
        self._bytes_in_memory = 0
        self._locks: dict[int, threading.Lock] = {}
        self._measured: dict[Hashable, Any] = {}
        self._limit = _limit_in_bytes()
        self._file: PixelFile | None = None
        with suppress(OSError):  # a read-only disk only makes training slower
            name = hashlib.sha256(" ".join(sorted(set(hashes.values()))).encode()).hexdigest()[:16]
            self._file = PixelFile(name, self._limit)

    def numbers(self, pictures: Iterable[Picture]) -> np.ndarray:
        """Each picture's number. Nothing is decoded yet."""
        known = len(self._pictures)
        numbers = []
        for picture in pictures:
            numbers.append(self._numbers.setdefault(self._key(picture), len(self._pictures)))
            if numbers[-1] == len(self._pictures):
                self._pictures.append(picture)
        if added := self._pictures[known:]:
            self.sizes = np.concatenate([self.sizes, [self._size(picture) for picture in added]], dtype=np.int32)
            self._offsets = np.concatenate([self._offsets, np.full(len(added), -1)])
        return np.array(numbers, np.int32)

    def pixels(self, number: int) -> np.ndarray:
        """[height, width, 3], not to be written to."""
        with self._locks.setdefault(number, threading.Lock()):  # or two threads would both make it
            if number in self._in_memory:
                return self._in_memory[number]
            picture = self._pictures[number]
            if self._offsets[number] < 0 and not self._find(number, picture):
                image = self._make(picture)
                self._keep(number, picture, image)
                return image
        height, width = self.sizes[number].tolist()
        return self._content()[self._offsets[number] :][: height * width * 3].reshape(height, width, 3)

    def each(self, numbers: Sequence[int]) -> Iterable[np.ndarray]:
        """`pixels` of each, made on all cores."""
        return map_ahead(self.pixels, numbers, lambda number: memory_share(self._pictures[number].file))

    def cut(self, numbers: np.ndarray, corners: np.ndarray, size: Size) -> np.ndarray:
        """Crops of one size: `[...], [..., 2] -> [..., height, width, 3]`."""
        height, width = size
        shape = (*numbers.shape, height, width, 3)
        numbers = numbers.ravel()
        corners = corners.reshape(-1, 2)
        in_file = self._offsets[numbers] >= 0
        if in_file.all():
            return self._cut_from_file(numbers, corners, size).reshape(shape)
        crops = np.empty((len(numbers), height, width, 3), np.uint8)
        if in_file.any():
            crops[in_file] = self._cut_from_file(numbers[in_file], corners[in_file], size)
        missing = np.unique(numbers[~in_file]).tolist()
        for number, image in zip(missing, self.each(missing), strict=True):
            for row in np.flatnonzero(numbers == number):
                top, left = corners[row]
                crops[row] = image[top : top + height, left : left + width]
        return crops.reshape(shape)

    def measure(self, files: Sequence[ImageFile], features: Callable[[np.ndarray], Any]) -> list[Any]:
        """The features of each whole image. They are small, and are kept for the next repeat."""
        missing = [file for file in files if (file, features) not in self._measured]
        progress = bar(missing, "Features")
        for file, pixels in zip(progress, map_ahead(load_image, missing, memory_share), strict=True):
            self._measured[file, features] = jax.device_get(features(pixels))
        return [self._measured[file, features] for file in files]

    def _cut_from_file(self, numbers: np.ndarray, corners: np.ndarray, size: Size) -> np.ndarray:
        """One gather of all the crops' rows, each as a single item."""
        height, width = size
        content = self._content()
        strides = 3 * self.sizes[numbers, 1].astype(np.int64)
        starts = self._offsets[numbers] + corners[:, 0] * strides + 3 * corners[:, 1]
        row_starts = starts[:, None] + strides[:, None] * np.arange(height)
        row_at_each_byte: Any = np.ndarray(len(content) - 3 * width + 1, f"V{3 * width}", content, strides=(1,))
        return np.asarray(row_at_each_byte[row_starts.ravel()].view(np.uint8).reshape(-1, height, width, 3))

    def _key(self, picture: Picture) -> str:
        key = f"{self.hashes[picture.file]} {picture.size} {picture.longest_side}"
        if distortion := picture.distortion:
            key += f" {distortion.name} {distortion.strengths} {picture.level} {picture.name}"
        return key

    def _size(self, picture: Picture) -> Size:
        size = picture.size or self._file_sizes[picture.file]
        return tuple(min(side, picture.longest_side or side) for side in size)

    def _make(self, picture: Picture) -> np.ndarray:
        if picture.distortion:
            pristine = self._numbers[self._key(picture._replace(distortion=None))]
            return distorted(self.pixels(pristine), picture.distortion, picture.level, picture.name)
        raster = read_raster(picture.file).checked()
        if raster.space == SRGB:  # what is hashed is then what is kept, and is made once
            raster = Raster(raster.as_learned(), 255)
        if raster_hash(raster) != self.hashes[picture.file]:  # the file would keep it under the wrong name
            raise InputError(f"{picture.file} has changed since this run began. Put it back, or start a new run.")
        image = raster.as_learned()
        if picture.size:
            image = NUMPY_VIEWS.resized(image, picture.size)
        return centre(image, picture.longest_side) if picture.longest_side else image

    def _content(self) -> np.ndarray:
        assert self._file
        return self._file.content()

    def _find(self, number: int, picture: Picture) -> bool:
        with suppress(OSError, NotImplementedError):  # some network disks have no locks
            if self._file and (offset := self._file.find(self._key(picture))) is not None:
                self._offsets[number] = offset
                return True
        return False

    def _keep(self, number: int, picture: Picture, image: np.ndarray) -> None:
        with suppress(OSError, NotImplementedError):
            if self._file and (offset := self._file.add(self._key(picture), image)) is not None:
                self._offsets[number] = offset
                return
        on_disk = self._file.length if self._file else 0
        if self._bytes_in_memory + image.nbytes <= min(_SHARE_OF_MEMORY * memory_bytes(), self._limit - on_disk):
            self._in_memory[number] = image
            self._bytes_in_memory += image.nbytes


def distorted(pristine: np.ndarray, distortion: Distortion, level: int, name: str) -> np.ndarray:
    """Seeded by what it makes, so that the result is the same whether or not it was kept."""
    seed = [zlib.crc32(f"{name} {distortion.name}".encode(errors="replace")), level]
    arguments = pristine, np.random.default_rng(seed), level
    is_slow = distortion.kind == "host" and pristine.size >= _VALUES_WORTH_A_WORKER
    return np.asarray(in_a_worker(distortion, *arguments) if is_slow else distortion(*arguments))


def _limit_in_bytes() -> float:
    text = os.environ.get("JIQA_CACHE_GB") or "200"
    try:
        return float(text) * 1e9
    except ValueError as error:
        raise InputError(f"JIQA_CACHE_GB is '{text}'. Set it to a number of gigabytes, such as 50.") from error
