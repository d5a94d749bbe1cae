"""How well predictions agree with people: for `jiqa.evaluate`, `jiqa.agreement` and `jiqa eval`."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from jiqa.datasets.copies import join_copies
from jiqa.datasets.dataset import Dataset, Example
from jiqa.datasets.splits import split_by_scene
from jiqa.datasets.survey import Hashes, survey, usable
from jiqa.datasets.tables.options import TableOptions
from jiqa.evaluation.agreement import Figures, agreement_with_cautions, mean_difference, pool
from jiqa.evaluation.agreement import agreement as agreement_of
from jiqa.evaluation.predictions import Predictions
from jiqa.experiment.config import Protocol, protocol_named
from jiqa.experiment.in_memory import open_rated
from jiqa.experiment.testing import Candidate, names_a_table, of_model, of_scores
from jiqa.scoring.scorer import Scorer
from jiqa.support.errors import InputError, choices, printable
from jiqa.support.progress import showing

log = logging.getLogger(__name__)


def measure(
    candidates: Sequence[Candidate],
    dataset: Dataset,
    data_name: str,
    *,
    part: str,
    protocol: Protocol | None,
    seed: int,
) -> Iterator[tuple[Predictions, Figures]]:
    """Test each candidate, and compare it with those before it. The figures are what `jiqa eval --json` prints.

    It is tested on that `part` of the data, or on the test splits that training draws from `protocol` and `seed`.
    """
    if protocol and part != "all":
        raise InputError("--protocol draws its own test splits. Leave out --split.")
    dataset, hashes = _with_copies_joined(dataset, protocol)
    splits = _test_sets(dataset, protocol, seed) if protocol else []
    earlier: dict[str, list[Predictions]] = {}
    for candidate in candidates:
        if protocol:
            test = candidate.on_splits(dataset, splits, hashes)
            figures = _pooled(test, protocol)
        else:
            test = candidate.on_data(dataset, part, hashes)
            figures = agreement_with_cautions(test)
        repeats = test.repeats()
        against = {name: mean_difference(list(zip(repeats, other, strict=True))) for name, other in earlier.items()}
        earlier[test.model] = repeats
        for failure in test.failures:
            log.error("jiqa: %s", printable(failure))
        for note in figures["notes"]:
            log.warning("%s", note)
        yield (
            test,
            {"model": test.model, "data": data_name, **figures, "failed": len(test.failures), "against": against},
        )


def write_eval_report(file: Path, measured: Iterable[tuple[Predictions, Figures]], data_name: str, part: str) -> None:
    """The page of what `measure` gave."""
    from jiqa.evaluation.report import write_report  # Matplotlib is slow to import

    tests = {}
    pooled = {}
    for test, figures in measured:
        if test.repeat_rows is None:
            tests[test.model] = test, figures
        else:
            pooled[test.model] = figures
            together = agreement_with_cautions(test, intervals=False)
            tests[f"{test.model}, on the test images of all splits together"] = test, together
    title = f"Agreement with {Path(data_name).name}"
    write_report(file, f"{title}, test split" if part == "test" else title, tests, pooled)


def _with_copies_joined(dataset: Dataset, protocol: Protocol | None) -> tuple[Dataset, Hashes | None]:
    """Splits, intervals and what a model has seen all go by scenes. The hashes are None if no image was read."""
    if protocol:
        found = usable(dataset, smallest_side=0)
        return join_copies(dataset, found.hashes, found.thumbnails), found.hashes
    if dataset.database or dataset.has_stated_scenes:
        return dataset, None
    origins = [replace(e, image=e.reference or e.image, reference=None) for e in dataset.examples]
    found = survey(replace(dataset, examples=origins))
    is_whole = not any(example.reference for example in dataset.examples)
    return join_copies(dataset, found.hashes, found.thumbnails), found.hashes if is_whole else None


def _test_sets(dataset: Dataset, protocol: Protocol, seed: int) -> list[Sequence[Example]]:
    """Those that training draws. Data that brings its own split has only one."""
    has_own_split = protocol.split.official and any(example.split for example in dataset.examples)
    repeats = range(1 if has_own_split else protocol.repeats)
    return [split_by_scene(dataset, protocol.split, seed, repeat).test for repeat in repeats]


def _pooled(test: Predictions, protocol: Protocol) -> Figures:
    repeats = test.repeats()
    if not all(repeat.examples for repeat in repeats):
        raise InputError("Some of the protocol's splits have no image that was scored. Check the data's test split.")
    each = [agreement_of(repeat, intervals=len(repeats) == 1) for repeat in repeats]
    notes = [note for figures in each for note in figures["notes"]] + list(test.cautions)
    return pool(each, protocol.pooling) | {"seen_in_training": test.seen, "notes": list(dict.fromkeys(notes))}


def evaluate(
    model: str | os.PathLike[str] | Scorer,
    data: Any,
    split: str = "all",
    *,
    protocol: str = "",
    seed: int = 0,
    distortions: Sequence[str] = (),
    table: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Measure how well a model agrees with people's ratings.

    Args:
        model: Whatever `jiqa.load` takes, a `Scorer`, or the path of a table of another tool's scores.
        data: Ratings or pairs, in any form that `jiqa.fit` takes.
        split: "all"; or "test", for the data's own test split or else the images that the model was not trained on.
        protocol: Pool over the test splits that training draws under this protocol.
        seed: The seed of those splits.
        distortions: Use only these types of distortion.
        table: Options for reading the table, such as `{"direction": "lower"}`.
        progress: Show progress bars and the log, on stderr or in the notebook.

    Returns:
        What `jiqa eval --json` prints: `n`, `srocc`, `krocc`, `plcc`, `rmse`, their `intervals`, and more.

    Examples:
        >>> jiqa.evaluate("psnr", "ratings.csv")["srocc"] > 0.9
        True
    """
    if split not in {"all", "test"}:
        raise InputError(f"There is no split '{split}'. {choices(str(split), ['all', 'test'])}")
    with showing(progress):
        wanted = [distortions] if isinstance(distortions, str) else distortions
        dataset = open_rated(data, _table_options(table or {})).with_distortions(wanted)
        rules = protocol_named(protocol) if protocol else None
        if isinstance(model, Scorer) or not names_a_table(model):
            candidates = [of_model(model)]
        elif len(candidates := of_scores(model, [example.name for example in dataset.examples])) > 1:
            raise InputError(
                f"{model} holds {len(candidates)} models' scores. Use `jiqa eval --scores`, or jiqa.table."
            )
        name = os.fspath(data) if isinstance(data, str | os.PathLike) else dataset.name
        [(_, figures)] = measure(candidates, dataset, name, part=split, protocol=rules, seed=seed)
    return figures


def _table_options(given: Mapping[str, Any]) -> TableOptions:
    try:
        plain = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in given.items()}
        return msgspec.convert(plain, TableOptions)
    except msgspec.ValidationError as error:
        raise InputError(f"table: {error}. Its keys are {', '.join(TableOptions.__struct_fields__)}.") from error


def agreement(predictions: Any, ratings: Any, scenes: Any = None, *, same_direction: bool = True) -> dict[str, Any]:
    """Measure how well any predictions agree with ratings.

    Args:
        predictions: `[n]`.
        ratings: `[n]`.
        scenes: `[n]` of names or numbers. Intervals resample whole scenes; without them, each image is its own
            scene.
        same_direction: False if one of the two rises with quality and the other falls, as DMOS does.

    Returns:
        The same figures as `evaluate`. Correlations are positive for agreement.

    Examples:
        >>> round(jiqa.agreement([1, 2, 3, 5, 4], [10, 20, 30, 40, 50])["srocc"], 2)
        0.9
    """
    predictions = _numbers("predictions", predictions)
    ratings = _numbers("ratings", ratings)
    names = list(map(str, range(len(ratings)) if scenes is None else np.ravel(np.asarray(scenes, object))))
    if not len(predictions) == len(ratings) == len(names):
        counts = f"{len(predictions)} predictions and {len(ratings)} ratings"
        raise InputError(f"There are {counts}{'' if scenes is None else f', and {len(names)} scenes'}. Give one each.")
    if len(missing := np.flatnonzero(~np.isfinite(ratings))):
        raise InputError(f"Rating {missing[0]} is {ratings[missing[0]]}. Leave out the images that have no rating.")
    examples = [Example(name, Path(), name, rating) for name, rating in zip(names, ratings.tolist(), strict=True)]
    return agreement_of(Predictions(examples, predictions, same_direction))


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        numbers = np.asarray(values, float)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The {name} are not numbers ({error}). Give a list or an array on the host.") from error
    if not numbers.size or numbers.size != max(numbers.shape, default=0):
        raise InputError(f"The {name} have shape {numbers.shape}. Give one number for each image.")
    return numbers.ravel()
