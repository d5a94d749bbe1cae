"""A scorer against human scores, for a training run and for `jiqa eval` alike."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jiqa.datasets.dataset import Dataset, Example
from jiqa.datasets.naming import known_shared_content
from jiqa.datasets.survey import Hashes, files_of, pixels_hash, survey
from jiqa.evaluation.agreement import Evaluation, agreement
from jiqa.evaluation.scored import Scored
from jiqa.scoring.scorer import Scorer, score_each
from jiqa.support import hosts
from jiqa.support.errors import InputError, listing
from jiqa.support.files import spreadsheet_text, write_whole
from jiqa.support.outputs import PREDICTIONS_HEADER
from jiqa.support.progress import bar


class Scores(NamedTuple):
    values: np.ndarray  # NaN for an image that cannot be scored
    failures: list[str]  # the causes that this host met


def evaluate(
    scorer: Scorer,
    dataset: Dataset,
    *,
    part: str = "all",
    hashes: Hashes | None = None,
    copies: Mapping[str, str] | None = None,
    intervals: bool = True,
    scores: Scores | None = None,
) -> Evaluation:
    """Score `dataset` or its `part`, unless `scores` has done so. Images that cannot be scored are listed.

    `copies` gives the hashes of one picture a common name, where its copies in the model's training data are at hand.
    """
    trained_on = scorer._training_data
    if hashes is None:
        hashes = survey(dataset).hashes if trained_on.image_hashes else {}
    copies = copies or {}
    known = {copies.get(each, each) for each in trained_on.image_hashes}
    seen_files = {file for file, each in hashes.items() if copies.get(own := pixels_hash(each), own) in known}
    seen_scenes = {e.scene for e in dataset.examples if seen_files.intersection(files_of(e))}
    examples = part_of(dataset, part, seen_scenes)
    if scorer.needs_reference and not any(example.reference for example in examples):
        raise InputError(f"{scorer.name} needs references, and {dataset.name} has none. Add a 'reference' column.")

    values, failures = scores or score_examples(scorer, examples)
    done = [(example, score) for example, score in zip(examples, values, strict=True) if not np.isnan(score)]
    if not done:
        raise InputError(f"{dataset.name}: no image could be scored.{listing(failures)}")

    predictions = np.array([score for _, score in done])
    same_data = Path(dataset.name).name in trained_on.names
    scale = dataset.nominal_scale or (trained_on.label_scale if same_data else None)
    in_label_units = scale.score(predictions / 100) if scale and scorer.score_range == (0, 100) else None
    same_direction = scorer.higher_is_better == dataset.higher_is_better
    scored = Scored([example for example, _ in done], predictions, same_direction, in_label_units, dataset.subsets)
    figures = agreement(scored, intervals=intervals)
    figures["seen_in_training"] = seen = sum(example.scene in seen_scenes for example in scored.examples)
    cautions = known_shared_content(trained_on.databases, dataset.database)
    if seen:
        cautions.insert(
            0, f"The model was trained on {seen} of these {len(done)} images or their scenes, which flatters it."
        )
    figures["notes"] += cautions
    return Evaluation(scored, figures, failures, cautions)


def score_examples(scorer: Scorer, examples: Sequence[Example]) -> Scores:
    """Each host scores a share."""
    failures: list[str] = []

    def score(numbers: Sequence[int]) -> np.ndarray:
        # A reference's images follow each other, so that LPIPS and DISTS compute its features once.
        last_of = {examples[number].reference: number for number in numbers}
        order = sorted(numbers, key=lambda number: last_of[examples[number].reference])
        pairs = ((examples[number].image, examples[number].reference) for number in order)
        by_number = dict(zip(order, bar(score_each(scorer, pairs), "Scoring", len(order)), strict=True))
        outcomes = [by_number[number] for number in numbers]
        failures.extend(str(outcome) for outcome in outcomes if isinstance(outcome, InputError))
        return np.array([np.nan if isinstance(outcome, InputError) else outcome for outcome in outcomes])

    return Scores(hosts.shared_out(len(examples), score), failures)


def part_of(dataset: Dataset, part: str, seen_scenes: set[str]) -> Sequence[Example]:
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


def write_predictions(path: Path, tests: Mapping[str, Iterable[Scored]]) -> None:
    """From each data's repeats. `label` is in the data's units, and `prediction` is the scorer's own score."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(PREDICTIONS_HEADER.split(","))
    for data, repeats in tests.items():
        for repeat, scored in enumerate(repeats):
            for e, prediction in zip(scored.examples, scored.predictions.tolist(), strict=True):
                name, scene, *others = map(spreadsheet_text, (e.name, e.scene, e.distortion, data))
                table.writerow([repeat, name, scene, e.score, prediction, *others])
    write_whole(path, text.getvalue())
