"""Reads every image once before training, to find the unusable ones and to know each by its content."""

import hashlib
from collections.abc import Mapping
from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from jiqa.datasets.copies import thumbnail
from jiqa.datasets.dataset import Dataset, Example
from jiqa.images.colour_spaces import SRGB
from jiqa.images.loading import ImageFile, memory_share, read_raster
from jiqa.images.notices import Notice, Notices
from jiqa.images.raster import Raster
from jiqa.support.errors import InputError, listing
from jiqa.support.parallel import map_ahead
from jiqa.support.progress import bar
from jiqa.support.records import Size

Hashes = Mapping[ImageFile, str]
Sizes = Mapping[ImageFile, Size]


def content_hash(pixels: np.ndarray) -> str:
    """Hash the pixels, so that renaming or lossless conversion does not change it. Models store these hashes."""
    digest = hashlib.sha256(f"{pixels.shape[0]}x{pixels.shape[1]}".encode())
    digest.update(np.ascontiguousarray(pixels).data)
    return digest.hexdigest()[:16]


def raster_hash(raster: Raster) -> str:
    """The `content_hash` of its stored values; and after it, unless that is sRGB, a hash of its colour space."""
    stored = content_hash(raster.as_stored().as_learned())
    if raster.space == SRGB:
        return stored
    return f"{stored}-{hashlib.sha256(repr(astuple(raster.space)).encode()).hexdigest()[:8]}"


def pixels_hash(file_hash: str) -> str:
    """The part of a `raster_hash` by which a model knows its training images, with or without their profiles."""
    return file_hash.partition("-")[0]


def files_of(example: Example) -> tuple[ImageFile, ...]:
    return (example.image,) if example.reference is None else (example.image, example.reference)


class Survey(NamedTuple):
    """What is known about the usable files, and what is wrong with the others."""

    hashes: dict[ImageFile, str]
    sizes: dict[ImageFile, Size]
    problems: list[str]
    notices: list[Notice]
    thumbnails: dict[str, np.ndarray]  # by hash. A database has none: it keeps the scenes of its published protocol.


class _Inspected(NamedTuple):
    hash: str
    size: Size
    notices: list[Notice]
    thumbnail: np.ndarray | None


def usable(dataset: Dataset, smallest_side: int) -> Survey:
    """All unreadable and undersized images are reported together."""
    found = survey(dataset, smallest_side)
    if problems := found.problems:
        count = len(problems) + len(found.hashes)
        raise InputError(f"{dataset.name}: {len(problems)} of {count} images cannot be used.{listing(problems)}")
    with Notices() as notices:
        notices.add(found.notices)
    return found


def require_references(dataset: Dataset, sizes: Sizes, user: str) -> None:
    """Every image must have a reference of its own size."""
    if not any(example.reference for example in dataset.examples):
        raise InputError(f"{user} needs references, and {dataset.name} has none. Add a 'reference' column.")
    problems = [
        f"{e.image} is {_shown(sizes[e.image])}, but {e.reference} is {_shown(sizes[e.reference])}"
        if e.reference
        else f"{e.image} has none"
        for e in dataset.examples
        if not e.reference or sizes[e.image] != sizes[e.reference]
    ]
    if problems:
        raise InputError(
            f"{user} needs a reference of the same size for every image of {dataset.name}. Correct or remove these "
            f"rows.{listing(problems)}"
        )


def survey(dataset: Dataset, smallest_side: int = 0) -> Survey:
    def inspect(file: ImageFile) -> _Inspected | InputError:
        try:
            raster = read_raster(file).checked()
            file_hash = raster_hash(raster)
        except InputError as error:
            return error
        size = raster.size
        if min(size) < smallest_side:
            return InputError(
                f"{file}: {_shown(size)} is smaller than the {smallest_side}x{smallest_side} crop. "
                "Remove it, or lower --config.network.crop."
            )
        small = None if dataset.database else thumbnail(raster.as_stored().as_learned())
        return _Inspected(file_hash, size, raster.notices(), small)

    files = list(dict.fromkeys(file for example in dataset.examples for file in files_of(example)))
    outcomes = list(bar(map_ahead(inspect, files, memory_share), "Checking images", len(files)))
    read = {file: outcome for file, outcome in zip(files, outcomes, strict=True) if isinstance(outcome, _Inspected)}
    return Survey(
        hashes={file: image.hash for file, image in read.items()},
        sizes={file: image.size for file, image in read.items()},
        notices=[notice for image in read.values() for notice in image.notices],
        problems=[str(outcome) for outcome in outcomes if isinstance(outcome, InputError)],
        thumbnails={image.hash: image.thumbnail for image in read.values() if image.thumbnail is not None},
    )


def _shown(size: Size) -> str:
    return f"{size[1]}x{size[0]}"
