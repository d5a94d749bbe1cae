"""A run's tests over all its splits, stored so that they can be compared where its images are not."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from jiqa.datasets.dataset import Example
from jiqa.datasets.naming import short_name
from jiqa.evaluation.pooling import Pooling
from jiqa.evaluation.scored import Scored
from jiqa.support import migrate
from jiqa.support.errors import InputError
from jiqa.support.files import write_whole

FILE = "tests.json"
_VERSION = 1
HELD_OUT = ""  # among the names of the other tests


class Test(NamedTuple):
    data: str  # as the config names it
    higher_is_better: bool  # of its labels
    repeats: Sequence[Scored]

    @property
    def label(self) -> str:
        return short_name(self.data)


class Outcome(NamedTuple):
    tests: Mapping[str, Test]  # the held-out scenes' first, if there are any, and then those of `test_on` in order
    config: dict[str, Any]

    @property
    def pooling(self) -> Pooling:
        return msgspec.convert(self.config["pooling"], Pooling)


def write_tests(workdir: Path, tests: Mapping[str, Test]) -> None:
    stored = {"format_version": _VERSION, "tests": {name: _stored(test) for name, test in tests.items()}}
    write_whole(workdir / FILE, json.dumps(stored) + "\n")


def _stored(test: Test) -> dict[str, Any]:
    rows = {e: row for row, e in enumerate(dict.fromkeys(e for scored in test.repeats for e in scored.examples))}
    first = test.repeats[0]
    return {
        "data": test.data,
        "higher_is_better": test.higher_is_better,
        "same_direction": first.same_direction,
        "subsets": dict(first.subsets),
        "images": [[e.name, e.scene, e.score, e.distortion, e.comparisons] for e in rows],
        "repeats": [
            {
                "images": [rows[example] for example in scored.examples],
                "predictions": scored.predictions.tolist(),
                "in_label_units": None if scored.in_label_units is None else scored.in_label_units.tolist(),
            }
            for scored in test.repeats
        ],
    }


def read_outcome(workdir: Path) -> Outcome:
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
            return Outcome({name: _restored(**test) for name, test in stored["tests"].items()}, config)
    except (ValueError, LookupError, TypeError, FileNotFoundError) as error:
        raise InputError(
            f"{workdir}: its results are damaged ({error!r}). Run its command again to write them."
        ) from error
    raise InputError(f"{workdir / FILE} has format version {version}, and this jiqa reads {_VERSION}. Upgrade jiqa.")


def _restored(
    data: str, higher_is_better: bool, same_direction: bool, subsets: Any, images: list[Any], repeats: list[Any]
) -> Test:
    examples = [
        Example(name, Path(name), scene, score, distortion=distortion, comparisons=tuple(map(tuple, comparisons)))
        for name, scene, score, distortion, comparisons in images
    ]

    def scored(images: list[int], predictions: list[float], in_label_units: list[float] | None) -> Scored:
        units = None if in_label_units is None else np.array(in_label_units, float)
        return Scored([examples[row] for row in images], np.array(predictions, float), same_direction, units, subsets)

    return Test(data, higher_is_better, [scored(**repeat) for repeat in repeats])
