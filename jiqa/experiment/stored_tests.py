"""A finished run's tests, kept so that they can be compared where its images are not.

Another model may be set beside them only on the very images that the run scored, which is checked here too.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from jiqa.datasets.copies import join_copies
from jiqa.datasets.dataset import Dataset, Example
from jiqa.datasets.survey import Hashes, files_of, survey, usable
from jiqa.datasets.tables.options import TableOptions
from jiqa.evaluation.predictions import Predictions
from jiqa.experiment.data import HELD_OUT, content_digest
from jiqa.experiment.in_memory import PREFIX, open_rated
from jiqa.experiment.workdir import read_record
from jiqa.images.loading import ImageFile
from jiqa.support import migrate
from jiqa.support.errors import InputError, listing
from jiqa.support.files import write_whole

_FILE = "tests.json"
_VERSION = 1


def write_tests(workdir: Path, tests: Mapping[str, Predictions]) -> None:
    stored = {"format_version": _VERSION, "tests": {name: _stored(test) for name, test in tests.items()}}
    write_whole(workdir / _FILE, json.dumps(stored) + "\n")


def _stored(test: Predictions) -> dict[str, Any]:
    numbers = {example: number for number, example in enumerate(dict.fromkeys(test.examples))}
    return {
        "data": test.data,
        "higher_is_better": test.higher_is_better,
        "same_direction": test.same_direction,
        "subsets": dict(test.subsets),
        "images": [[e.name, e.scene, e.score, e.distortion, e.comparisons] for e in numbers],
        "repeats": [
            {
                "images": [numbers[example] for example in repeat.examples],
                "predictions": repeat.values.tolist(),
                "in_label_units": None if repeat.in_label_units is None else repeat.in_label_units.tolist(),
            }
            for repeat in test.repeats()
        ],
    }


def read_tests(workdir: Path) -> dict[str, Predictions]:
    """The held-out scenes' first, if there are any, and then those of `test_on` in order."""
    if not (workdir / "results.json").is_file():
        if (workdir / "config.json").is_file():
            raise InputError(
                f"{workdir} has not finished. Run its command again, without --repeat, to end and pool it."
            )
        cause = "is not a work directory of `jiqa train`" if workdir.exists() else "does not exist"
        raise InputError(f"{workdir} {cause}. Name a run or a sweep; a metric goes after --model.")
    try:
        config = migrate.run_record(json.loads((workdir / "config.json").read_bytes()))["config"]
        stored = migrate.run_tests(workdir, config)
        if (version := stored["format_version"]) <= _VERSION:
            return {name: _restored(**test) for name, test in stored["tests"].items()}
    except (ValueError, LookupError, TypeError, FileNotFoundError) as error:
        raise InputError(
            f"{workdir}: its results are damaged ({error!r}). Run its command again to write them."
        ) from error
    raise InputError(f"{workdir / _FILE} has format version {version}, and this jiqa reads {_VERSION}. Upgrade jiqa.")


def _restored(
    data: str, higher_is_better: bool, same_direction: bool, subsets: Any, images: list[Any], repeats: list[Any]
) -> Predictions:
    examples = [
        Example(name, Path(name), scene, score, distortion=distortion, comparisons=tuple(map(tuple, comparisons)))
        for name, scene, score, distortion, comparisons in images
    ]

    def repeat(images: list[int], predictions: list[float], in_label_units: list[float] | None) -> Predictions:
        units = None if in_label_units is None else np.array(in_label_units, float)
        return Predictions([examples[row] for row in images], np.array(predictions, float), same_direction, units)

    test = Predictions.of_repeats([repeat(**stored) for stored in repeats])
    return replace(test, data=data, higher_is_better=higher_is_better, subsets=subsets)


def reopened(workdir: Path, test: Predictions, data: Any = None) -> Dataset:
    """A test's data, with its images."""
    if data is None and test.data.startswith(PREFIX) and not Path(test.data).exists():
        raise InputError("This run's data was in memory. Give it again, as `data`.")
    options = msgspec.convert(read_record(workdir)["config"]["table"], TableOptions)
    try:
        dataset = data if isinstance(data, Dataset) else open_rated(test.data if data is None else data, options)
    except InputError as error:
        raise InputError(f"{error}\nIf the run's data has moved, name it with --data.") from error
    known = {(example.name, example.score) for example in dataset.examples}
    changed = {e.name for e in test.examples if (e.name, e.score) not in known}
    if changed:
        raise InputError(
            f"{dataset.name} is not what the run was tested on: it lacks these images, or scores them otherwise. Name "
            f"that with --data.{listing(sorted(changed))}"
        )
    return dataset


def repeat_scores_file(workdir: Path, repeat: int) -> Path:
    return workdir / "repeats" / str(repeat) / "scores.json"


def images_digest(examples: Iterable[Example], hashes: Hashes) -> str:
    """What a repeat's scores.json records of the images that it was tested on."""
    return hashlib.sha256(" ".join(hashes[file] for e in examples for file in files_of(e)).encode()).hexdigest()


def verified_hashes(workdir: Path, tests: Mapping[str, Predictions], datasets: Mapping[str, Dataset]) -> Hashes:
    """The hashes of a run's test images, which must have the pixels that it scored. `datasets` are by its tests."""
    hashes: dict[ImageFile, str] = {}
    repeats: dict[int, list[Example]] = {}
    for name, test in tests.items():
        by_name = {example.name: example for example in datasets[name].examples}
        tested = [[by_name[example.name] for example in repeat.examples] for repeat in test.repeats()]
        distinct = list({example.name: example for examples in tested for example in examples}.values())
        hashes |= usable(replace(datasets[name], examples=distinct), smallest_side=0).hashes
        for number, examples in enumerate(tested):
            repeats.setdefault(number, []).extend(examples)
    if all(_is_recorded(repeat_scores_file(workdir, number), examples, hashes) for number, examples in repeats.items()):
        return hashes
    if list(datasets) == [HELD_OUT] and _is_its_data(workdir, datasets[HELD_OUT]):
        return hashes
    raise InputError(
        f"{workdir}: its test images have changed since it scored them, or it keeps no record of their pixels. New "
        "scores cannot stand beside its predictions. Name the original images with --data, or train again."
    )


def _is_recorded(file: Path, examples: list[Example], hashes: Hashes) -> bool:
    """The references may have been added to the table since."""
    try:
        recorded = json.loads(file.read_bytes())["images"]
    except (OSError, ValueError, LookupError, TypeError):
        return False
    alone = [replace(example, reference=None) for example in examples]
    return recorded in (images_digest(examples, hashes), images_digest(alone, hashes))


def _is_its_data(workdir: Path, dataset: Dataset) -> bool:
    """A run without scores.json still has the digest of all its data."""
    record = read_record(workdir)
    dataset = dataset.with_distortions(record["config"]["distortions"])
    if (found := survey(dataset)).problems:
        return False
    digest = content_digest(join_copies(dataset, found.hashes, found.thumbnails), found.hashes)
    return digest in record["inputs"].values()
