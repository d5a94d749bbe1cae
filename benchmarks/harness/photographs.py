"""Folders of images for the benchmarks: cuts of the photographs that come with scikit-image, or of the user's."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from jiqa.datasets.demonstration import photographs
from jiqa.images.folders import find_images
from jiqa.images.loading import load_image


def write_photographs(folder: Path, sizes: Sequence[tuple[int, int]], suffix: str) -> list[Path]:
    """One image for each height and width, no two alike."""
    folder.mkdir(parents=True)
    originals = [load_image(example.image) for example in photographs("").examples[:6]]
    files = [folder / f"{number:05}{suffix}" for number in range(len(sizes))]
    for number, (file, (height, width)) in enumerate(zip(files, sizes, strict=True)):
        mirrored = np.pad(originals[number % 6], ((0, number + height), (0, width), (0, 0)), "symmetric")
        Image.fromarray(mirrored[number : number + height, :width]).save(file, quality=90, compress_level=1)
    return files


def write_cuts(folder: Path, sizes: Sequence[tuple[int, int]], source: Path) -> None:
    """For each height and width, the corner of another photograph in `source`."""
    folder.mkdir(parents=True)
    originals = (load_image(file) for file in find_images(source))
    for number, (height, width) in enumerate(sizes):
        original = next((image for image in originals if len(image) >= height and image.shape[1] >= width), None)
        if original is None:
            raise ValueError(f"{source} needs {len(sizes)} photographs, some of at least {width}x{height} pixels.")
        Image.fromarray(original[:height, :width]).save(folder / f"{number:05}.jpg", quality=90)


def write_rated_photographs(folder: Path, count: int, side: int) -> Path:
    """Square images and their table, whose ratings mean nothing. Each is a scene, however alike they look."""
    files = write_photographs(folder, [(side, side)] * count, ".jpg")
    table = folder / "scores.csv"
    rows = (f"{file.name},{number},{file.name}\n" for number, file in enumerate(files))
    table.write_text("image,mos,scene\n" + "".join(rows))
    return table


def linked(files: Sequence[Path], folder: Path) -> Path:
    folder.mkdir()
    for number, file in enumerate(files):
        (folder / f"{number:05}{file.suffix}").symlink_to(file.resolve())
    return folder
