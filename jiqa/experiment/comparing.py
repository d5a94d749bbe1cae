"""Runs, fixed metrics and other tools' scores on the same splits: for `jiqa.table` and `jiqa table`."""

import json
import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from jiqa.datasets.dataset import Dataset
from jiqa.datasets.naming import SHARED_SOURCES, short_name
from jiqa.datasets.tables.options import TableOptions
from jiqa.evaluation.agreement import Evaluation
from jiqa.evaluation.comparison import Entry, compare
from jiqa.evaluation.scored import Scored
from jiqa.evaluation.tables import FORMATS
from jiqa.experiment import records
from jiqa.experiment.candidates import Candidate, of_model, of_scores, on_splits
from jiqa.experiment.job import Run
from jiqa.experiment.outcomes import HELD_OUT, Outcome, Test, read_outcome
from jiqa.experiment.staleness import verified_hashes
from jiqa.experiment.sweeps import diverged_runs, runs_of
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
        outcomes = {member: _outcome(member.workdir) for member in members if not member.state}
        if not outcomes:
            states = [f"{member.name}: {member.state}" for member in members]
            raise InputError(f"None of these runs has results. Run the sweep again, or other values.{listing(states)}")
        entries = [entry for member, outcome in outcomes.items() for entry in _run_entries(member, outcome)]
        (leader, first), *_ = outcomes.items()
        if data is None and isinstance(runs[0], Run):
            data = runs[0]._data
        entries += _fixed_entries(leader.workdir, first, list(map(of_model, _listed(models))), _listed(scores), data)
        if by and not any(example.distortion for entry in entries for example in entry.repeats[0].examples):
            raise InputError("These tests name no distortions. Give the data a 'distortion' column, or leave out --by.")
        if len({outcome.pooling for outcome in outcomes.values()}) > 1:
            log.warning("These runs differ in how they pool their splits. All follow the first.")
        entries += [_unfinished_entry(member) for member in members if member.state]
        return FORMATS[format](compare(entries, first.pooling, by_group=bool(by)))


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


def _outcome(workdir: Path) -> Outcome:
    if not (outcome := read_outcome(workdir)).tests:
        raise InputError(f"{workdir} has no stored tests. Run its command again, with test images or test_on.")
    return outcome


def _data_label(outcome: Outcome, name: str) -> str:
    is_validation = name == HELD_OUT and outcome.config.get("report_on") == "validation"
    return outcome.tests[name].label + " (validation)" * is_validation


def _entry(name: str, data: str, repeats: Sequence[Scored], figures: dict[str, Any], count: int) -> Entry:
    """It is marked if `figures`, which are of `count` images, say that the model knew some of them."""
    if seen := figures.get("seen_in_training", 0):
        return Entry(name, data, repeats, seen, f"trained on {seen} of {count} test images, or on their scenes")
    is_shared = any(SHARED_SOURCES in note for note in figures.get("notes", ()))
    return Entry(name, data, repeats, note="trained on the same source photographs" if is_shared else "")


def _run_entries(member: _Member, outcome: Outcome) -> Iterator[Entry]:
    """A run has seen its test images if `test_on` shares some with its data, or with the model that it began from."""
    for name, test in outcome.tests.items():
        try:
            results = json.loads((member.workdir / "results.json").read_bytes())
            repeats = zip(
                (results if name == HELD_OUT else results["test_on"][name])["repeats"], test.repeats, strict=True
            )
            figures, scored = max(repeats, key=lambda repeat: repeat[0].get("seen_in_training", 0))
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{member.workdir}: results.json is damaged. Run its command again.") from error
        yield _entry(member.name, _data_label(outcome, name), test.repeats, figures, len(scored.examples))


def _unfinished_entry(member: _Member) -> Entry:
    has_begun = (member.workdir / "config.json").is_file()
    data = short_name(read_record(member.workdir)["config"]["data"]) if has_begun else ""
    return Entry(member.name, data, [], note=member.state)


def _fixed_entries(
    workdir: Path, outcome: Outcome, models: Sequence[Candidate], scores: Sequence[Any], data: Any
) -> Iterator[Entry]:
    """Other tools' scores are taken as those of the run's first test. They need no image."""

    def entry(candidate: Candidate, dataset: Dataset, name: str, **options: Any) -> Entry:
        whole, repeats = _on_every_image(candidate, dataset, outcome.tests[name], **options)
        return _entry(candidate.name, _data_label(outcome, name), repeats, whole.figures, len(whole.scored.examples))

    (first, test), *_ = outcome.tests.items()
    if models:
        datasets = {
            name: reopened(outcome, own, data if name == first else None) for name, own in outcome.tests.items()
        }
        hashes = verified_hashes(workdir, outcome, datasets)
        yield from (
            entry(model, dataset, name, hashes=hashes) for name, dataset in datasets.items() for model in models
        )
    examples = list({e.name: e for scored in test.repeats for e in scored.examples}.values())
    stored = Dataset(test.data, examples, test.higher_is_better, subsets=test.repeats[0].subsets)
    for spelling in scores:
        yield from (entry(each, stored, first) for each in of_scores(spelling, [e.name for e in examples]))


def reopened(outcome: Outcome, test: Test, data: Any = None) -> Dataset:
    """A test's data, with its images."""
    if data is None and test.data.startswith(records.PREFIX) and not Path(test.data).exists():
        raise InputError("This run's data was in memory. Give it again, as `data`.")
    try:
        options = msgspec.convert(outcome.config["table"], TableOptions)
        dataset = (
            data if isinstance(data, Dataset) else records.open_rated(test.data if data is None else data, options)
        )
    except InputError as error:
        raise InputError(f"{error}\nIf the run's data has moved, name it with --data.") from error
    known = {(example.name, example.score) for example in dataset.examples}
    changed = {e.name for scored in test.repeats for e in scored.examples if (e.name, e.score) not in known}
    if changed:
        raise InputError(
            f"{dataset.name} is not what the run was tested on: it lacks these images, or scores them otherwise. Name "
            f"that with --data.{listing(sorted(changed))}"
        )
    return dataset


def on_test(candidate: Candidate, dataset: Dataset, test: Test) -> Test:
    """The test, with this candidate's predictions."""
    whole, repeats = _on_every_image(candidate, dataset, test)
    for caution in whole.cautions:
        log.warning("%s: %s", candidate.name, caution)
    return test._replace(repeats=repeats)


def _on_every_image(
    candidate: Candidate, dataset: Dataset, test: Test, **options: Any
) -> tuple[Evaluation, list[Scored]]:
    """Evaluate on every image of the test, since a row for fewer images would not be comparable."""
    whole, repeats = on_splits(candidate, dataset, [scored.examples for scored in test.repeats], **options)
    if whole.failures:
        raise InputError(
            f"{candidate.name} has no score for {len(whole.failures)} test images. Score those too, or leave it out of "
            f"the table.{listing(whole.failures)}"
        )
    return whole, repeats
