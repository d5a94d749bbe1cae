"""Each repeat's tests, kept with its model, and the results that are pooled from them."""

import json
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jiqa.datasets.dataset import Dataset
from jiqa.datasets.naming import short_name
from jiqa.evaluation.agreement import Evaluation
from jiqa.evaluation.pooling import pool
from jiqa.evaluation.report import TrainingRecord, write_report
from jiqa.evaluation.wording import correlations, unit_of
from jiqa.experiment import workdir as workdirs
from jiqa.experiment.config import AnyStage, Settings
from jiqa.experiment.inputs import Inputs
from jiqa.experiment.outcomes import HELD_OUT, Test, write_tests
from jiqa.experiment.staleness import images_digest, scores_file
from jiqa.experiment.testing import Scores, evaluate, score_examples, write_predictions
from jiqa.scoring.hub import write_card
from jiqa.scoring.learned import LearnedScorer
from jiqa.scoring.model import Model
from jiqa.scoring.pending import Pending
from jiqa.scoring.saved_model import read_model, save_model
from jiqa.support import hosts
from jiqa.support.files import write_json
from jiqa.support.records import tag_of
from jiqa.training.logs import read_metrics
from jiqa.training.stage import Stage

log = logging.getLogger(__name__)
_SCORES_VERSION = 1
_ON_VALIDATION = "These are the validation scenes, which choices may be made on. The test scenes were not scored."


def held_out_title(settings: Settings) -> str:
    return "held-out scenes" if settings.report_on == "test" else "validation scenes"


class _Outcome(NamedTuple):
    tests: dict[str, Evaluation]
    summaries: dict[str, dict[str, Any]]


class Results:
    """A run's test results. Every host takes part in a test, but only the writing host keeps them."""

    def __init__(self, settings: Settings, stages: Mapping[str, AnyStage], inputs: Inputs, workdir: Path) -> None:
        self._settings = settings
        self._stages = stages
        self._inputs = inputs
        self._workdir = workdir
        self._outcomes: dict[int, _Outcome] = {}

    def recall(self, number: int) -> bool:
        """Take up a repeat that an earlier command has finished. Whatever is missing or damaged is made again."""
        with suppress(OSError, ValueError, KeyError, TypeError):  # an InputError is a ValueError
            stored = json.loads(scores_file(self._workdir, number).read_bytes())
            if (stored["format_version"], stored["images"]) == (_SCORES_VERSION, self._digest(number)):
                scorer = LearnedScorer("the model", read_model(self._model_folder(number)))
                scores = {name: Scores(np.array(values, float), []) for name, values in stored["scores"].items()}
                self._outcomes[number] = _Outcome(self._evaluations(number, scorer, scores), stored["stages"])
        return number in self._outcomes

    def add(
        self, number: int, model: Model, summaries: dict[str, Any], known_outputs: Callable[..., Pending] | None
    ) -> None:
        """Save a repeat's model, and test it. `known_outputs` is a quicker way to its network's outputs."""
        with hosts.failing_together():
            if hosts.is_writer():
                scores_file(self._workdir, number).unlink(missing_ok=True)
                save_model(model, self._model_folder(number))
        scorer = LearnedScorer("the model", model, known_outputs=known_outputs)
        scores = {}
        for name, dataset in self._test_sets(number).items():
            which = f"Repeat {number}: testing" if len(self._inputs.repeats) > 1 else "Testing"
            log.info("%s on %s", which, name or f"{len(dataset.examples)} images")
            scores[name] = score_examples(scorer, dataset.examples)
        with hosts.failing_together():
            if hosts.is_writer():
                self._outcomes[number] = _Outcome(self._evaluations(number, scorer, scores), summaries)
                self._write_card(number, model, summaries)
                self._keep_scores(number, scores, summaries)

    def pooled(self) -> dict[str, Any]:
        """What results.json holds, for the repeats so far."""
        pooled = {name: self._pool(tests) for name, tests in self._tests().items()}
        return {
            "format_version": workdirs.FORMAT_VERSION,
            **pooled.pop(HELD_OUT, self._pool([])),
            "test_on": pooled,
            "stages": self._outcomes[min(self._outcomes)].summaries,
        }

    def write(self, about: str) -> None:
        tests = self._tests()
        data = self._test_sets(0)
        stored = {
            name: Test(data[name].name, bool(data[name].higher_is_better), [test.scored for test in repeats])
            for name, repeats in tests.items()
        }
        write_tests(self._workdir, stored)
        held_out = {test.label: test.repeats for name, test in stored.items() if name == HELD_OUT}
        write_predictions(self._workdir / "predictions.csv", held_out)
        if others := {name: test.repeats for name, test in stored.items() if name != HELD_OUT}:
            write_predictions(self._workdir / "test_on.csv", others)
        write_json(self._workdir / "results.json", self.pooled())
        titled = {name or held_out_title(self._settings).capitalize(): repeats for name, repeats in tests.items()}
        pooled = {name: self._pool(repeats) for name, repeats in titled.items() if len(repeats) > 1}
        firsts = {name + ", first repeat" * (name in pooled): repeats[0] for name, repeats in titled.items()}
        record = TrainingRecord(about, read_metrics(self._workdir))
        title = f"Training run {self._workdir.resolve().name}"
        write_report(self._workdir / "report.html", title, firsts, pooled, record)

    def _write_card(self, number: int, model: Model, summaries: dict[str, Any]) -> None:
        def recipe(name: str, stage: AnyStage) -> str:
            steps = f" for {summaries[name].get('step', 0):,} steps" if isinstance(stage, Stage) else ""
            return tag_of(type(stage.method)) + steps

        about = f"Trained by {', then '.join(recipe(name, stage) for name, stage in self._stages.items())}."
        tests = {}
        for name, test in self._outcomes[number].tests.items():
            figures = f"{correlations(test.figures)} ({test.figures['n']} {unit_of(test.figures)})"
            tests[short_name(name) or f"its {held_out_title(self._settings)}"] = " ".join([figures, *test.cautions])
        write_card(model, self._model_folder(number), about, tests)

    def _pool(self, tests: list[Evaluation]) -> dict[str, Any]:
        return pool([test.figures for test in tests], self._settings.pooling)

    def _tests(self) -> dict[str, list[Evaluation]]:
        tests: dict[str, list[Evaluation]] = {}
        for _, outcome in sorted(self._outcomes.items()):
            for name, test in outcome.tests.items():
                tests.setdefault(name, []).append(test)
        return tests

    def _test_sets(self, number: int) -> dict[str, Dataset]:
        return self._inputs.test_sets(number, self._settings.report_on)

    def _evaluations(self, number: int, scorer: LearnedScorer, scores: dict[str, Scores]) -> dict[str, Evaluation]:
        evaluations = {}
        for name, dataset in self._test_sets(number).items():
            is_validation = name == HELD_OUT and self._settings.report_on == "validation"
            hashes = {} if is_validation else self._inputs.hashes  # the model counts those as seen
            copies = {} if name == HELD_OUT else self._inputs.copies  # a run's own scenes say what is held out
            evaluations[name] = evaluate(
                scorer, dataset, hashes=hashes, copies=copies, intervals=number == 0, scores=scores[name]
            )
            evaluations[name].figures["notes"] += [_ON_VALIDATION] * is_validation
        return evaluations

    def _keep_scores(self, number: int, scores: dict[str, Scores], summaries: dict[str, Any]) -> None:
        if all(np.isfinite(each.values).all() for each in scores.values()):  # or the next command tries again
            values = {name: each.values.tolist() for name, each in scores.items()}
            header = {"format_version": _SCORES_VERSION, "images": self._digest(number)}
            write_json(scores_file(self._workdir, number), header | {"stages": summaries, "scores": values})

    def _digest(self, number: int) -> str:
        """Hash the images that a repeat is tested on. Those of `test_on` may change between commands."""
        examples = [example for dataset in self._test_sets(number).values() for example in dataset.examples]
        return images_digest(examples, self._inputs.hashes)

    def _model_folder(self, number: int) -> Path:
        return workdirs.model_folder(self._workdir, number)
