"""Makes `Predictions`: of a scorer or of another tool's scores, for a run's tests, `jiqa eval` and `jiqa table`."""

import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from jiqa.datasets.dataset import Dataset, Example, LabelScale
from jiqa.datasets.opening import known_shared_content, short_name
from jiqa.datasets.survey import Hashes, files_of, pixels_hash, survey
from jiqa.datasets.tables.options import TableOptions
from jiqa.datasets.tables.tool_scores import ToolScores, read_tool_scores
from jiqa.evaluation.agreement import headline
from jiqa.evaluation.predictions import Predictions
from jiqa.experiment.data import HELD_OUT
from jiqa.scoring.catalogue import METRICS, shipped_name
from jiqa.scoring.learned import model_scorer
from jiqa.scoring.loading import load, split_options
from jiqa.scoring.model import Model
from jiqa.scoring.scorer import Scorer
from jiqa.scoring.stream import score_stream
from jiqa.support import hosts
from jiqa.support.errors import InputError, choices, listing
from jiqa.support.progress import bar

log = logging.getLogger(__name__)
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx"}
_OPTIONS = ("direction", "image_column", "score_column", "decimal", "encoding", "sheet")


def predict(
    scorer: Scorer,
    dataset: Dataset,
    *,
    part: str = "all",
    hashes: Hashes | None = None,
    copies: Mapping[str, str] | None = None,
    scores: tuple[np.ndarray, list[str]] | None = None,
) -> Predictions:
    """Score `dataset` or its `part`, unless `scores` has done so. Images that cannot be scored are listed.

    `copies` gives the hashes of one picture a common name, where its copies in the model's training data are at hand.
    """
    trained_on = scorer.training_data
    if hashes is None:
        hashes = survey(dataset).hashes if trained_on.image_hashes else {}
    copies = copies or {}
    known = {copies.get(each, each) for each in trained_on.image_hashes}
    seen_files = {file for file, each in hashes.items() if copies.get(own := pixels_hash(each), own) in known}
    seen_scenes = {e.scene for e in dataset.examples if seen_files.intersection(files_of(e))}
    examples = _part_of(dataset, part, seen_scenes)
    if scorer.needs_reference and not any(example.reference for example in examples):
        raise InputError(f"{scorer.name} needs references, and {dataset.name} has none. Add a 'reference' column.")

    all_values, failures = scores or score_examples(scorer, examples)
    done = [(example, score) for example, score in zip(examples, all_values, strict=True) if not np.isnan(score)]
    if not done:
        raise InputError(f"{dataset.name}: no image could be scored.{listing(failures)}")

    values = np.array([score for _, score in done])
    same_data = Path(dataset.name).name in trained_on.names
    scale = dataset.nominal_scale or (trained_on.label_scale if same_data else None)
    in_label_units = scale.score(values / 100) if scale and scorer.score_range == (0, 100) else None
    seen = sum(example.scene in seen_scenes for example, _ in done)
    cautions = known_shared_content(trained_on.databases, dataset.database)
    if seen:
        cautions.insert(
            0, f"The model was trained on {seen} of these {len(done)} images or their scenes, which flatters it."
        )
    return Predictions(
        [example for example, _ in done],
        values,
        same_direction=scorer.higher_is_better == dataset.higher_is_better,
        in_label_units=in_label_units,
        model=scorer.name,
        data=dataset.name,
        higher_is_better=bool(dataset.higher_is_better),
        subsets=dataset.subsets,
        failures=failures,
        seen=seen,
        cautions=cautions,
    )


def score_examples(scorer: Scorer, examples: Sequence[Example]) -> tuple[np.ndarray, list[str]]:
    """The scores, with NaN for a failure, and the causes that this host met. Each host scores a share."""
    failures: list[str] = []

    def score(numbers: Sequence[int]) -> np.ndarray:
        # A reference's images follow each other, so that LPIPS and DISTS compute its features once.
        last_of = {examples[number].reference: number for number in numbers}
        order = sorted(numbers, key=lambda number: last_of[examples[number].reference])
        pairs = ((examples[n].image, examples[n].reference if scorer.needs_reference else None) for n in order)
        rows = bar(score_stream([scorer], pairs), "Scoring", len(order))
        results = {n: (row.outcomes[0].score, row.errors) for n, row in zip(order, rows, strict=True)}
        failures.extend(str(error) for number in numbers for error in results[number][1])
        return np.array([results[number][0] for number in numbers])

    return hosts.shared_out(len(examples), score), failures


def _part_of(dataset: Dataset, part: str, seen_scenes: set[str]) -> Sequence[Example]:
    if part == "all":
        return dataset.examples
    if any(example.split for example in dataset.examples):
        examples, cause = [e for e in dataset.examples if e.split == part], f"its split marks no image as {part}"
    else:
        examples = [e for e in dataset.examples if e.scene not in seen_scenes]
        cause = "the model was trained on all of it"
    if not examples:
        raise InputError(f"{dataset.name} has no {part} images: {cause}. Name other data, or leave out --split.")
    return examples


def tracked_figures(model: Model, test_sets: Mapping[str, Dataset], scale: LabelScale | None) -> dict[str, float]:
    """For the log of a run that is under way: `test_srocc` of the held-out scenes, and `test_srocc/NAME` of others.

    With the `scale` of the training labels, `test_error` is the held-out scenes' mean absolute error, out of 100.
    Nothing is chosen by them.
    """
    scorer = model_scorer("the model", model)
    figures = {}
    for name, dataset in test_sets.items():
        values, _ = score_examples(scorer, dataset.examples)
        test = Predictions(dataset.examples, values, bool(dataset.higher_is_better))
        key = "test_pair_accuracy" if test.is_pairs else "test_srocc"
        value = math.nan if np.isnan(values).any() else headline(test)
        figures[key if name == HELD_OUT else f"{key}/{short_name(name)}"] = value
        if name == HELD_OUT and scale and not test.is_pairs:
            figures["test_error"] = float(np.abs(values - 100 * scale.quality(test.labels)).mean())
    return figures


class Candidate(NamedTuple):
    """What can be compared with people's ratings: a scorer, or a table of another tool's scores."""

    name: str
    predict: Callable[..., Predictions]  # (dataset, part=, hashes=)

    def on_data(self, dataset: Dataset, part: str = "all", hashes: Hashes | None = None) -> Predictions:
        return replace(self.predict(dataset, part=part, hashes=hashes), model=self.name)

    def on_splits(
        self, dataset: Dataset, splits: Sequence[Sequence[Example]], hashes: Hashes | None = None
    ) -> Predictions:
        """A repeat for each split. Each image that any of them holds is scored once."""
        scenes = {example.name: example.scene for split in splits for example in split}
        tested = [replace(e, scene=scenes[e.name]) for e in dataset.examples if e.name in scenes]
        whole = self.on_data(replace(dataset, examples=tested), hashes=hashes)
        repeat_rows = []
        for split in splits:
            names = {example.name for example in split}
            repeat_rows.append([row for row, example in enumerate(whole.examples) if example.name in names])
        return replace(whole, repeat_rows=repeat_rows)


def of_model(model: str | os.PathLike[str] | Scorer) -> Candidate:
    scorer = model if isinstance(model, Scorer) else load(model)
    return Candidate(scorer.name if isinstance(model, Scorer) else os.fspath(model), partial(predict, scorer))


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
    for scores in read_tool_scores(path, names, table):
        name = f"{path.name}:{scores.model}" if scores.model else path.name
        candidates.append(Candidate(name, partial(_look_up, path, scores.by_image, _direction(path, scores))))
    return candidates


def _direction(path: Path, scores: ToolScores) -> bool:
    if scores.higher_is_better is not None:
        return scores.higher_is_better
    model = (scores.model or scores.heading).partition(":")[0].lower()
    if entry := METRICS.get(model):
        return entry.higher_is_better
    if shipped_name(model):
        return True
    log.warning("%s: higher scores are taken as better. If lower ones are, write %s:direction=lower.", path, path.name)
    return True


def _look_up(
    path: Path, scores: Mapping[str, float], higher_is_better: bool, dataset: Dataset, *, part: str, **_: Any
) -> Predictions:
    """`predict`, for another tool's scores."""
    if part != "all" and not any(example.split for example in dataset.examples):
        raise InputError(
            f"{dataset.name} has no split of its own to measure {path} on. Use --protocol or `jiqa table`."
        )
    examples = _part_of(dataset, part, set())
    found = [example for example in examples if example.name in scores]
    if not found:
        raise InputError(f"{path} scores none of these images of {dataset.name}. Check that it is of the same data.")
    return Predictions(
        found,
        np.array([scores[example.name] for example in found]),
        same_direction=higher_is_better == dataset.higher_is_better,
        data=dataset.name,
        higher_is_better=bool(dataset.higher_is_better),
        subsets=dataset.subsets,
        failures=[f"{e.name}: {path} has no score for it." for e in examples if e.name not in scores],
    )
