"""Runs, fixed metrics and other tools' scores on the same splits: for `jiqa.table` and `jiqa table`."""

import json
import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from jiqa.datasets.dataset import Dataset
from jiqa.datasets.opening import SHARED_SOURCES, short_name
from jiqa.datasets.survey import Hashes
from jiqa.evaluation.agreement import Pooling
from jiqa.evaluation.predictions import Predictions
from jiqa.evaluation.tables import FORMATS, table_rows
from jiqa.experiment.data import HELD_OUT
from jiqa.experiment.job import Run
from jiqa.experiment.stored_tests import read_tests, reopened, verified_hashes
from jiqa.experiment.sweeps import diverged_runs, runs_of
from jiqa.experiment.testing import Candidate, of_model, of_scores
from jiqa.experiment.workdir import read_record
from jiqa.scoring.scorer import Scorer
from jiqa.support.errors import InputError, choices, listing
from jiqa.support.progress import showing

log = logging.getLogger(__name__)


class _Member(NamedTuple):
    """A run of a table."""

    name: str
    workdir: Path
    state: str = ""  # why a sweep's run has no results

    @property
    def config(self) -> dict[str, Any]:
        return dict(read_record(self.workdir)["config"])


def table(
    runs: Any,
    models: Any = (),
    scores: Any = (),
    *,
    format: str = "markdown",
    by: str = "",
    data: Any = None,
    progress: bool = True,
) -> str:
    """Compare runs over all their splits, as `jiqa table` does.

    Args:
        runs: `Run`s, or the work directories of runs and sweeps.
        models: Metrics or other fixed models, by name or as `Scorer`s. They are measured on the first run's splits.
        scores: Tables of other tools' scores, measured likewise.
        format: "markdown", "latex", "csv" or "json".
        by: "distortion" adds each type, and a database's own subsets.
        data: The first run's data, for `models`, if it is no longer where its config says.
        progress: Show progress bars and the log, on stderr or in the notebook.

    Returns:
        The table as text, with each row's difference from the first.

    Examples:
        >>> run = jiqa.fit("pqr", data="ratings.csv", workdir="runs/a", overrides={"budget": 0.01})
        >>> "psnr" in jiqa.table([run], models=["psnr"], format="latex")
        True
    """
    if format not in FORMATS:
        raise InputError(f"There is no format '{format}'. {choices(str(format), FORMATS)}")
    if by not in {"", "distortion"}:
        raise InputError(f"A table cannot be divided by '{by}'. Choose from: distortion.")
    if not (runs := _listed(runs)):
        raise InputError("A table needs a run, whose splits it takes. For metrics alone, use `jiqa eval --protocol`.")
    with showing(progress):
        members = list(_members(runs))
        tests = {member: _tests_of(member.workdir) for member in members if not member.state}
        if not tests:
            states = [f"{member.name}: {member.state}" for member in members]
            raise InputError(f"None of these runs has results. Run the sweep again, or other values.{listing(states)}")
        entries = [entry for member, own in tests.items() for entry in _run_entries(member, own)]
        first = next(iter(tests))
        if data is None and isinstance(runs[0], Run):
            data = runs[0]._data
        entries += _fixed_entries(first, tests[first], list(map(of_model, _listed(models))), _listed(scores), data)
        if by and not any(example.distortion for test, _ in entries for example in test.examples):
            raise InputError("These tests name no distortions. Give the data a 'distortion' column, or leave out --by.")
        poolings = [msgspec.convert(member.config["pooling"], Pooling) for member in tests]
        if len(set(poolings)) > 1:
            log.warning("These runs differ in how they pool their splits. All follow the first.")
        entries += [_unfinished_entry(member) for member in members if member.state]
        return FORMATS[format](table_rows(entries, poolings[0], by_group=bool(by)))


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | os.PathLike | Scorer) else list(given)


def _members(runs: Iterable[Any]) -> Iterator[_Member]:
    """Each under its folder's name; or its whole path, where two have the same name."""
    folders = list(dict.fromkeys(Path(run).expanduser() for run in runs))
    short = [folder.resolve().name for folder in folders]
    for folder, name in zip(folders, short, strict=True):
        name = name if short.count(name) == 1 else str(folder)
        if not (sweep := runs_of(folder)):
            yield _Member(name, folder)
        diverged = diverged_runs(folder)
        for values, workdir in sweep.items():
            state = "diverged" if values in diverged else "not finished"
            label = f"{name} {values}" if len(folders) > 1 else values
            yield _Member(label, workdir, "" if (workdir / "results.json").is_file() else state)


def _tests_of(workdir: Path) -> dict[str, Predictions]:
    if not (tests := read_tests(workdir)):
        raise InputError(f"{workdir} has no stored tests. Run its command again, with test images or test_on.")
    return tests


def _data_label(member: _Member, name: str, test: Predictions) -> str:
    is_validation = name == HELD_OUT and member.config.get("report_on") == "validation"
    return f"{short_name(test.data)} (validation)" if is_validation else short_name(test.data)


def _note(seen: int, count: int, notes: Iterable[str]) -> str:
    """How the model knew a test of `count` images, if it did."""
    if seen:
        return f"trained on {seen} of {count} test images, or on their scenes"
    return "trained on the same source photographs" if any(SHARED_SOURCES in note for note in notes) else ""


def _run_entries(member: _Member, tests: Mapping[str, Predictions]) -> Iterator[tuple[Predictions, str]]:
    """A run has seen its test images if `test_on` shares some with its data, or with the model that it began from."""
    for name, test in tests.items():
        try:
            results = json.loads((member.workdir / "results.json").read_bytes())
            repeats = zip(
                (results if name == HELD_OUT else results["test_on"][name])["repeats"], test.repeats(), strict=True
            )
            figures, most_seen = max(repeats, key=lambda repeat: repeat[0].get("seen_in_training", 0))
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{member.workdir}: results.json is damaged. Run its command again.") from error
        seen = figures.get("seen_in_training", 0)
        named = replace(test, model=member.name, data=_data_label(member, name, test), seen=seen)
        yield named, _note(seen, len(most_seen.examples), figures.get("notes", ()))


def _unfinished_entry(member: _Member) -> tuple[Predictions, str]:
    has_begun = (member.workdir / "config.json").is_file()
    data = short_name(member.config["data"]) if has_begun else ""
    return Predictions([], np.empty(0), True, repeat_rows=[], model=member.name, data=data), member.state


def _fixed_entries(
    member: _Member, tests: Mapping[str, Predictions], models: Sequence[Candidate], scores: Sequence[Any], data: Any
) -> Iterator[tuple[Predictions, str]]:
    """On this run's splits. Other tools' scores are taken as those of its first test, and need no image."""

    def entry(candidate: Candidate, dataset: Dataset, name: str, hashes: Hashes | None) -> tuple[Predictions, str]:
        test = on_test(candidate, dataset, tests[name], hashes)
        named = replace(test, data=_data_label(member, name, tests[name]))
        return named, _note(test.seen, len(test.examples), test.cautions)

    (first, test), *_ = tests.items()
    if models:
        datasets = {name: reopened(member.workdir, own, data if name == first else None) for name, own in tests.items()}
        hashes = verified_hashes(member.workdir, tests, datasets)
        yield from (entry(model, dataset, name, hashes) for name, dataset in datasets.items() for model in models)
    examples = list({example.name: example for example in test.examples}.values())
    stored = Dataset(test.data, examples, test.higher_is_better, subsets=test.subsets)
    for spelling in scores:
        yield from (entry(each, stored, first, None) for each in of_scores(spelling, [e.name for e in examples]))


def on_test(candidate: Candidate, dataset: Dataset, test: Predictions, hashes: Hashes | None = None) -> Predictions:
    """Its predictions for every image of a run's test, since those for fewer images would not be comparable."""
    predictions = candidate.on_splits(dataset, [repeat.examples for repeat in test.repeats()], hashes)
    if failures := predictions.failures:
        raise InputError(
            f"{candidate.name} has no score for {len(failures)} test images. Score those too, or leave it out of "
            f"the table.{listing(failures)}"
        )
    return replace(predictions, data=test.data)
