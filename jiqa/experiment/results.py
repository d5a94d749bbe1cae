"""Each repeat's tests, kept with its model, and the results that are pooled from them."""

import json
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jiqa.datasets.dataset import Dataset
from jiqa.datasets.opening import short_name
from jiqa.evaluation.agreement import Figures, agreement_with_cautions, pool
from jiqa.evaluation.predictions import Predictions, write_predictions
from jiqa.evaluation.report import TrainingRecord, write_report
from jiqa.evaluation.wording import correlations, unit_of
from jiqa.experiment import workdir as workdirs
from jiqa.experiment.config import AnyStage, Settings
from jiqa.experiment.data import HELD_OUT, RunData
from jiqa.experiment.stored_tests import images_digest, repeat_scores_file, write_tests
from jiqa.experiment.testing import predict, score_examples
from jiqa.scoring.hub import write_card
from jiqa.scoring.learned import model_scorer
from jiqa.scoring.model import Model
from jiqa.scoring.queue import Pending
from jiqa.scoring.saved_model import read_model, save_model
from jiqa.scoring.scorer import Scorer
from jiqa.support import hosts
from jiqa.support.files import write_json
from jiqa.support.records import tag_of
from jiqa.training.logs import read_metrics
from jiqa.training.stage import Stage

log = logging.getLogger(__name__)
_Scores = Mapping[str, tuple[np.ndarray, list[str]]]  # what `score_examples` gives, by test set
_SCORES_VERSION = 1
_ON_VALIDATION = "These are the validation scenes, which choices may be made on. The test scenes were not scored."


def held_out_title(settings: Settings) -> str:
    return "held-out scenes" if settings.report_on == "test" else "validation scenes"


class Results:
    """A run's test results. Every host takes part in a test, but only the writing host keeps them."""

    def __init__(self, settings: Settings, stages: Mapping[str, AnyStage], inputs: RunData, workdir: Path) -> None:
        self._settings = settings
        self._stages = stages
        self._inputs = inputs
        self._workdir = workdir
        self._tests: dict[int, dict[str, tuple[Predictions, Figures]]] = {}  # by repeat, and by test set
        self._summaries: dict[int, dict[str, Any]] = {}  # by repeat, and by stage

    def recall(self, number: int) -> bool:
        """Take up a repeat that an earlier command has finished. Whatever is missing or damaged is made again."""
        with suppress(OSError, ValueError, KeyError, TypeError):  # an InputError is a ValueError
            stored = json.loads(repeat_scores_file(self._workdir, number).read_bytes())
            if (stored["format_version"], stored["images"]) == (_SCORES_VERSION, self._digest(number)):
                scorer = model_scorer("the model", read_model(self._model_folder(number)))
                scores: _Scores = {name: (np.array(values, float), []) for name, values in stored["scores"].items()}
                self._take(number, scorer, scores, stored["stages"])
        return number in self._tests

    def add(
        self, number: int, model: Model, summaries: dict[str, Any], known_outputs: Callable[..., Pending] | None
    ) -> None:
        """Save a repeat's model, and test it. `known_outputs` is a quicker way to its network's outputs."""
        with hosts.failing_together():
            if hosts.is_writer():
                repeat_scores_file(self._workdir, number).unlink(missing_ok=True)
                save_model(model, self._model_folder(number))
        scorer = model_scorer("the model", model, known_outputs=known_outputs)
        scores = {}
        for name, dataset in self._test_sets(number).items():
            which = f"Repeat {number}: testing" if len(self._inputs.repeats) > 1 else "Testing"
            log.info("%s on %s", which, name or f"{len(dataset.examples)} images")
            scores[name] = score_examples(scorer, dataset.examples)
        with hosts.failing_together():
            if hosts.is_writer():
                self._take(number, scorer, scores, summaries)
                self._write_card(number, model, summaries)
                self._keep_scores(number, scores, summaries)

    def pooled(self) -> dict[str, Any]:
        """What results.json holds, for the repeats so far."""
        pooled = {name: self._pool(name) for name in self._test_names()}
        return {
            "format_version": workdirs.FORMAT_VERSION,
            **pooled.pop(HELD_OUT, pool([], self._settings.pooling)),
            "test_on": pooled,
            "stages": self._summaries[min(self._summaries)],
        }

    def write(self, about: str) -> None:
        """Write tests.json, the tables of predictions, results.json and the report."""
        tests = {name: Predictions.of_repeats([test for test, _ in self._repeats(name)]) for name in self._test_names()}
        write_tests(self._workdir, tests)
        held_out = {short_name(test.data): test for name, test in tests.items() if name == HELD_OUT}
        write_predictions(self._workdir / "predictions.csv", held_out)
        if others := {name: test for name, test in tests.items() if name != HELD_OUT}:
            write_predictions(self._workdir / "test_on.csv", others)
        write_json(self._workdir / "results.json", self.pooled())
        self._write_report(about)

    def _write_report(self, about: str) -> None:
        firsts = {}
        pooled = {}
        for name in self._test_names():
            title = name or held_out_title(self._settings).capitalize()
            first, *others = self._repeats(name)
            firsts[f"{title}, first repeat" if others else title] = first
            if others:
                pooled[title] = self._pool(name)
        record = TrainingRecord(about, read_metrics(self._workdir))
        title = f"Training run {self._workdir.resolve().name}"
        write_report(self._workdir / "report.html", title, firsts, pooled, record)

    def _write_card(self, number: int, model: Model, summaries: dict[str, Any]) -> None:
        def recipe(name: str, stage: AnyStage) -> str:
            steps = f" for {summaries[name].get('step', 0):,} steps" if isinstance(stage, Stage) else ""
            return tag_of(type(stage.method)) + steps

        about = f"Trained by {', then '.join(recipe(name, stage) for name, stage in self._stages.items())}."
        tests = {}
        for name, (test, figures) in self._tests[number].items():
            line = f"{correlations(figures)} ({figures['n']} {unit_of(figures)})"
            tests[short_name(name) or f"its {held_out_title(self._settings)}"] = " ".join([line, *test.cautions])
        write_card(model, self._model_folder(number), about, tests)

    def _pool(self, name: str) -> Figures:
        return pool([figures for _, figures in self._repeats(name)], self._settings.pooling)

    def _test_names(self) -> list[str]:
        return list(dict.fromkeys(name for number in sorted(self._tests) for name in self._tests[number]))

    def _repeats(self, name: str) -> list[tuple[Predictions, Figures]]:
        return [self._tests[number][name] for number in sorted(self._tests) if name in self._tests[number]]

    def _test_sets(self, number: int) -> dict[str, Dataset]:
        return self._inputs.test_sets(number, self._settings.report_on)

    def _take(self, number: int, scorer: Scorer, scores: _Scores, summaries: dict[str, Any]) -> None:
        tests = {}
        for name, dataset in self._test_sets(number).items():
            is_validation = name == HELD_OUT and self._settings.report_on == "validation"
            hashes = {} if is_validation else self._inputs.hashes  # the model counts those as seen
            copies = {} if name == HELD_OUT else self._inputs.copies  # a run's own scenes say what is held out
            test = predict(scorer, dataset, hashes=hashes, copies=copies, scores=scores[name])
            figures = agreement_with_cautions(test, intervals=number == 0)
            if is_validation:
                figures["notes"].append(_ON_VALIDATION)
            tests[name] = test, figures
        self._tests[number] = tests
        self._summaries[number] = summaries

    def _keep_scores(self, number: int, scores: _Scores, summaries: dict[str, Any]) -> None:
        if all(np.isfinite(values).all() for values, _ in scores.values()):  # or the next command tries again
            listed = {name: values.tolist() for name, (values, _) in scores.items()}
            header = {"format_version": _SCORES_VERSION, "images": self._digest(number)}
            write_json(repeat_scores_file(self._workdir, number), header | {"stages": summaries, "scores": listed})

    def _digest(self, number: int) -> str:
        """Hash the images that a repeat is tested on. Those of `test_on` may change between commands."""
        examples = [example for dataset in self._test_sets(number).values() for example in dataset.examples]
        return images_digest(examples, self._inputs.hashes)

    def _model_folder(self, number: int) -> Path:
        return workdirs.model_folder(self._workdir, number)
