"""Whether a finished run's predictions are still of the images that are on disk."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from jiqa.datasets.copies import join_copies
from jiqa.datasets.dataset import Dataset, Example
from jiqa.datasets.survey import Hashes, files_of, survey, usable
from jiqa.experiment.inputs import content_digest
from jiqa.experiment.outcomes import HELD_OUT, Outcome
from jiqa.experiment.workdir import read_record
from jiqa.images.loading import ImageFile
from jiqa.support.errors import InputError


def scores_file(workdir: Path, repeat: int) -> Path:
    return workdir / "repeats" / str(repeat) / "scores.json"


def images_digest(examples: Iterable[Example], hashes: Hashes) -> str:
    """What a repeat's scores.json records of the images that it was tested on."""
    return hashlib.sha256(" ".join(hashes[file] for e in examples for file in files_of(e)).encode()).hexdigest()


def verified_hashes(workdir: Path, outcome: Outcome, datasets: Mapping[str, Dataset]) -> Hashes:
    """The hashes of a run's test images, which must have the pixels that it scored. `datasets` are by its tests."""
    hashes: dict[ImageFile, str] = {}
    repeats: dict[int, list[Example]] = {}
    for name, test in outcome.tests.items():
        by_name = {example.name: example for example in datasets[name].examples}
        tested = [[by_name[example.name] for example in scored.examples] for scored in test.repeats]
        distinct = list({example.name: example for examples in tested for example in examples}.values())
        hashes |= usable(replace(datasets[name], examples=distinct), smallest_side=0).hashes
        for number, examples in enumerate(tested):
            repeats.setdefault(number, []).extend(examples)
    if all(_is_recorded(scores_file(workdir, number), examples, hashes) for number, examples in repeats.items()):
        return hashes
    if list(datasets) == [HELD_OUT] and _is_its_data(workdir, outcome, datasets[HELD_OUT]):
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


def _is_its_data(workdir: Path, outcome: Outcome, dataset: Dataset) -> bool:
    """A run without scores.json still has the digest of all its data."""
    dataset = dataset.with_distortions(outcome.config["distortions"])
    if (found := survey(dataset)).problems:
        return False
    digest = content_digest(join_copies(dataset, found.hashes, found.thumbnails), found.hashes)
    return digest in read_record(workdir)["inputs"].values()
