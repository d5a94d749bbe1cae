"""What can be compared with people's ratings: a scorer, or a table of another tool's scores."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from jiqa.datasets.dataset import Dataset, Example
from jiqa.datasets.tables.options import TableOptions
from jiqa.datasets.tables.predictions import Predictions, read_predictions
from jiqa.evaluation.agreement import Evaluation, agreement
from jiqa.evaluation.scored import Scored
from jiqa.experiment import testing
from jiqa.scoring.catalogue import METRICS, PERCEPTUAL, shipped_name
from jiqa.scoring.loading import load, split_options
from jiqa.scoring.scorer import Scorer
from jiqa.support.errors import InputError, choices

log = logging.getLogger(__name__)
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx"}
_OPTIONS = ("direction", "image_column", "score_column", "decimal", "encoding", "sheet")


class Candidate(NamedTuple):
    name: str
    evaluate: Callable[..., Evaluation]  # (dataset, part=, hashes=, intervals=)


def of_model(model: str | os.PathLike[str] | Scorer) -> Candidate:
    scorer = model if isinstance(model, Scorer) else load(model)
    return Candidate(scorer.name if isinstance(model, Scorer) else os.fspath(model), partial(testing.evaluate, scorer))


def names_a_table(model: Any) -> bool:
    return isinstance(model, str | os.PathLike) and scores_file(model).suffix.lower() in _TABLE_SUFFIXES


def scores_file(spelling: str | os.PathLike[str]) -> Path:
    return Path(split_options(spelling)[0]).expanduser()


def of_scores(spelling: str | os.PathLike[str], names: Sequence[str]) -> list[Candidate]:
    """One for each model in `FILE[:OPTION=VALUE,...]`, which is matched with these names of images."""
    path = scores_file(spelling)
    _, options = split_options(spelling)
    for name in options.keys() - set(_OPTIONS):
        raise InputError(f"{path}: scores have no option '{name}'. {choices(name, _OPTIONS)}")
    try:
        table = msgspec.convert(options, TableOptions)
    except msgspec.ValidationError as error:
        raise InputError(
            f"{spelling}: {error}. Write direction=higher or lower, and decimal=point or comma."
        ) from error
    candidates = []
    for predictions in read_predictions(path, names, table):
        name = f"{path.name}:{predictions.model}" if predictions.model else path.name
        directed = predictions._replace(higher_is_better=_direction(path, predictions))
        candidates.append(Candidate(name, partial(_evaluate_scores, path, directed)))
    return candidates


def _direction(path: Path, predictions: Predictions) -> bool:
    if predictions.higher_is_better is not None:
        return predictions.higher_is_better
    model = (predictions.model or predictions.heading).partition(":")[0].lower()
    if entry := (METRICS | PERCEPTUAL).get(model):
        return entry.higher_is_better
    if shipped_name(model):
        return True
    log.warning("%s: higher scores are taken as better. If lower ones are, write %s:direction=lower.", path, path.name)
    return True


def _evaluate_scores(
    path: Path, predictions: Predictions, dataset: Dataset, *, part: str = "all", intervals: bool = True, **_: Any
) -> Evaluation:
    if part != "all" and not any(example.split for example in dataset.examples):
        raise InputError(
            f"{dataset.name} has no split of its own to measure {path} on. Use --protocol or `jiqa table`."
        )
    examples = testing.part_of(dataset, part, set())
    found = [example for example in examples if example.name in predictions.scores]
    failures = [
        f"{example.name}: {path} has no score for it." for example in examples if example.name not in predictions.scores
    ]
    if not found:
        raise InputError(f"{path} scores none of these images of {dataset.name}. Check that it is of the same data.")
    values = np.array([predictions.scores[example.name] for example in found])
    scored = Scored(found, values, predictions.higher_is_better == dataset.higher_is_better, subsets=dataset.subsets)
    return Evaluation(scored, agreement(scored, intervals=intervals) | {"seen_in_training": 0}, failures)


def on_splits(
    candidate: Candidate, dataset: Dataset, splits: Sequence[Sequence[Example]], **options: Any
) -> tuple[Evaluation, list[Scored]]:
    """Each image is scored once. Gives the evaluation of all that any split holds, and each split's part of it."""
    scenes = {example.name: example.scene for split in splits for example in split}
    tested = [replace(example, scene=scenes[example.name]) for example in dataset.examples if example.name in scenes]
    whole = candidate.evaluate(replace(dataset, examples=tested), intervals=False, **options)
    parts = []
    for split in splits:
        names = {example.name for example in split}
        parts.append(whole.scored.at([row for row, e in enumerate(whole.scored.examples) if e.name in names]))
    return whole, parts
