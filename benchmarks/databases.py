"""Stand-ins for the papers' databases, with their counts of images and scenes, and a typical size of image."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.photographs import write_photographs
from jiqa.data.dataset import Dataset, Example, LabelScale

_FILES = 16  # that all of a stand-in's images share


class Database(NamedTuple):
    images: int
    scenes: int
    size: tuple[int, int]
    suffix: str = ".bmp"


DATABASES = {
    "live": Database(779, 29, (512, 704)),
    "live/realigned": Database(779, 29, (512, 704)),
    "live/original_with_references": Database(982, 29, (512, 704)),
    "live_md": Database(450, 15, (720, 1280)),
    "csiq": Database(866, 30, (512, 512), ".png"),
    "tid2013": Database(3000, 25, (384, 512)),
    "clive": Database(1162, 1162, (500, 500), ".jpg"),
    "kadid10k": Database(10125, 81, (384, 512), ".png"),
    "isiqa": Database(264, 26, (400, 2000), ".jpg"),  # as the paper resizes them
    "waterloo": Database(4744, 4744, (448, 544)),
}


def stand_in(name: str, folder: Path) -> Dataset:
    database = DATABASES[name]
    files = write_photographs(folder, [database.size] * _FILES, database.suffix)
    scores = np.random.default_rng(0).uniform(0, 100, database.images).tolist()
    examples = []
    for number, score in enumerate(scores):
        scene = number % database.scenes
        image = files[number % _FILES]
        if name == "waterloo":
            examples.append(Example(image.name, image, f"i{scene + 1}"))
        else:
            examples.append(Example(str(number), image, f"i{scene + 1}", score, reference=files[scene % _FILES]))
    if name == "waterloo":
        return Dataset(name, examples)
    return Dataset(name, examples, higher_is_better=True, nominal_scale=LabelScale(0.0, 100.0))
