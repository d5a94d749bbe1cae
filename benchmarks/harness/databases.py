"""Stand-ins for the papers' databases, with their counts of images and scenes, and a typical size of image."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness.photographs import write_photographs
from jiqa.datasets.dataset import Dataset, Example, LabelScale
from jiqa.datasets.survey import survey
from jiqa.experiment.config import Config
from jiqa.experiment.data import RunData, data_key, with_splits
from jiqa.experiment.run import stages_to_run
from jiqa.training.stage import Stage

FILES = 16  # that all of a stand-in's images share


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
    files = write_photographs(folder, [database.size] * FILES, database.suffix)
    scores = np.random.default_rng(0).uniform(0, 100, database.images).tolist()
    examples = []
    for number, score in enumerate(scores):
        scene = number % database.scenes
        image = files[number % FILES]
        if name == "waterloo":
            examples.append(Example(image.name, image, f"i{scene + 1}"))
        else:
            examples.append(Example(str(number), image, f"i{scene + 1}", score, reference=files[scene % FILES]))
    if name == "waterloo":
        return Dataset(name, examples)
    return Dataset(name, examples, higher_is_better=True, nominal_scale=LabelScale(0.0, 100.0))


def stand_in_inputs(config: Config, folder: Path) -> RunData:
    settings = config.settings
    datasets = {key: stand_in(name, folder / key) for key, name in database_names(config).items()}
    others = [stand_in(name, folder / f"test-{place}") for place, name in enumerate(settings.test_on)]
    hashes = {}
    sizes = {}
    for dataset in [*datasets.values(), *others]:
        found = survey(dataset)
        hashes.update(found.hashes)
        sizes.update(found.sizes)
    return with_splits(RunData(datasets, others, hashes, sizes), settings)


def database_names(config: Config) -> dict[str, str]:
    """By the config's key."""
    settings = config.settings
    names = {}
    for name, stage in stages_to_run(config).items():
        key = data_key(name, stage, settings)
        names[key] = stage.data if isinstance(stage, Stage) and stage.data else getattr(settings, key)
    return names
