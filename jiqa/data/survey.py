"""Reads every image once before training, to find the unusable ones and to know each by its content."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from jiqa.data.dataset import Dataset, Example
from jiqa.data.images import ImageFile, load_image
from jiqa.data.threads import map_ahead
from jiqa.errors import InputError, listing

Hashes = Mapping[ImageFile, str]


def content_hash(pixels: np.ndarray) -> str:
    """Of the pixels, so that neither a new name nor another lossless format changes it. Saved with models."""
    digest = hashlib.sha256(f"{pixels.shape[0]}x{pixels.shape[1]}".encode())
    digest.update(np.ascontiguousarray(pixels).data)
    return digest.hexdigest()[:16]


def files_of(example: Example) -> tuple[ImageFile, ...]:
    return (example.image,) if example.reference is None else (example.image, example.reference)


def survey(dataset: Dataset, smallest_side: int) -> Hashes:
    """Each file's content hash. All unreadable and undersized images are reported together."""
    hashes, problems = hash_files(dataset, smallest_side)
    if problems:
        count = len(problems) + len(hashes)
        raise InputError(f"{dataset.name}: {len(problems)} of {count} images cannot be used.{listing(problems)}")
    return hashes


def hash_files(dataset: Dataset, smallest_side: int = 0) -> tuple[Hashes, list[str]]:
    """The content hashes of the usable files, and what is wrong with the others."""

    def inspect(file: ImageFile) -> str | InputError:
        try:
            pixels = load_image(file)
        except InputError as error:
            return error
        if min(pixels.shape[:2]) < smallest_side:
            return InputError(
                f"{file}: {pixels.shape[1]}x{pixels.shape[0]} is smaller than the {smallest_side}x{smallest_side} "
                "crop. Remove it, or lower --config.network.crop."
            )
        return content_hash(pixels)

    files = list(dict.fromkeys(file for example in dataset.examples for file in files_of(example)))
    outcomes = list(tqdm(map_ahead(inspect, files), "Checking images", len(files), leave=False, disable=None))
    hashes = {file: outcome for file, outcome in zip(files, outcomes, strict=True) if isinstance(outcome, str)}
    return hashes, [str(outcome) for outcome in outcomes if isinstance(outcome, InputError)]


def join_copies(dataset: Dataset, hashes: Hashes) -> Dataset:
    """Put copies of one picture, each so far a scene of its own, into one scene, so that no split parts them."""
    scenes: dict[str, str] = {}
    renamed = {}
    for example in sorted(dataset.examples, key=lambda example: example.scene):
        origin = example.reference or example.image
        if Path(example.scene).name == Path(str(origin)).name:  # a scene that the user named stays as it is
            renamed[example.scene] = scenes.setdefault(hashes[origin], example.scene)
    return replace(dataset, examples=[replace(e, scene=renamed.get(e.scene, e.scene)) for e in dataset.examples])
