"""Runs a config: each repeat's stages, its test, and the results."""

import hashlib
import logging
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from jiqa.data.crops import Crops
from jiqa.data.dataset import Dataset, TrainingData
from jiqa.data.splits import Split
from jiqa.engine.devices import compute_dtype, device_mesh
from jiqa.engine.fitting import FitRun
from jiqa.engine.loop import StageRun
from jiqa.engine.stage import AnyStage, FitStage
from jiqa.errors import InputError
from jiqa.evaluation.pooling import pool
from jiqa.experiment import workdir as workdirs
from jiqa.experiment.config import Config, Settings
from jiqa.experiment.inputs import Inputs, read_inputs
from jiqa.experiment.start import Start, read_start
from jiqa.experiment.testing import Evaluation, evaluate, write_predictions
from jiqa.files import write_json
from jiqa.methods.method import Material, Method, Variables
from jiqa.scoring.learned import LearnedScorer
from jiqa.scoring.saved_model import Description, SavedModel, save_model

log = logging.getLogger(__name__)


def run_experiment(config: Config, workdir: Path) -> dict[str, Any]:
    """Train, or resume, and return what results.json holds."""
    settings, stages = config.settings, _stages_to_run(config)
    inputs = read_inputs(settings, uses_sources=any(s.method.learns_from == "sources" for s in stages.values()))
    start = read_start(settings, stages)
    with workdirs.claim(workdir, config, inputs.digests()):
        write_json(workdir / "splits.json", [_listed(repeat._asdict()) for repeat in inputs.repeats])
        trainer = _Trainer(settings, stages, inputs, start, workdir, Crops(settings.network.crop))
        tests: list[Evaluation] = []
        other_tests: dict[str, list[dict[str, Any]]] = {other.name: [] for other in inputs.others}
        for number, repeat in enumerate(inputs.repeats):
            if len(inputs.repeats) > 1:
                log.info("Repeat %d of %d", number + 1, len(inputs.repeats))
            model = trainer.train(number)
            if number == 0:
                save_model(model, workdir / "model")
            test = partial(evaluate, LearnedScorer("the model", model), hashes=inputs.hashes, intervals=number == 0)
            if inputs.data and repeat.data.test:
                log.info("Testing on %d images", len(repeat.data.test))
                tests.append(test(replace(inputs.data, examples=repeat.data.test)))
            for other in inputs.others:
                log.info("Testing on %s", other.name)
                other_tests[other.name].append(test(other).figures)
        results = {
            "format_version": workdirs.FORMAT_VERSION,
            **pool([test.figures for test in tests], settings.pooling),
            "test_on": {name: pool(figures, settings.pooling) for name, figures in other_tests.items()},
            "stages": trainer.last_rows,
        }
        write_predictions(workdir / "predictions.csv", (test.scored for test in tests))
        write_json(workdir / "results.json", results)
    return results


def _stages_to_run(config: Config) -> dict[str, AnyStage]:
    """Without human scores, the stages that need them are left out."""
    settings = config.settings
    stages = {name: config.sections[name].on_budget(settings.budget) for name in settings.stages}
    on_scores = [name for name, stage in stages.items() if stage.method.learns_from == "data"]
    on_sources = [name for name in stages if name not in on_scores]
    if on_sources and not settings.sources:
        skip = f", or skip it with --config.stages={','.join(on_scores)}" if on_scores else ""
        raise InputError(f"Stage '{on_sources[0]}' needs undistorted photographs. Add --config.sources=FOLDER{skip}.")
    if settings.data:
        return stages
    if not on_sources:
        raise InputError(f"Stage '{on_scores[0]}' needs human scores. Add --config.data=ratings.csv.")
    if on_scores:
        log.info("Leaving out %s: it needs human scores (--config.data=ratings.csv).", ", ".join(on_scores))
    return {name: stages[name] for name in on_sources}


def _listed(splits: dict[str, Split]) -> dict[str, Any]:
    return {
        key: {part: [e.name for e in listed] for part, listed in split._asdict().items()}
        for key, split in splits.items()
    }


@dataclass
class _Trainer:
    settings: Settings
    stages: dict[str, AnyStage]
    inputs: Inputs
    start: Start
    workdir: Path
    crops: Crops
    last_rows: dict[str, dict[str, Any]] = field(default_factory=dict)  # of the first repeat
    _shared: dict[str, Variables] = field(default_factory=dict)  # stages whose result no split has touched

    def train(self, repeat: int) -> SavedModel:
        variables, seen = self.start.variables, self.start.seen
        shared = self.inputs.repeats[repeat].sources == self.inputs.repeats[0].sources
        for name, stage in self.stages.items():
            dataset, material = self._material(stage.method, repeat)
            shared &= stage.method.learns_from == "sources"
            run = self._stage_run(name, 0 if shared else repeat, material)
            if shared and name in self._shared:
                variables = self._shared[name]
            else:
                variables, last_row = run.finish(variables)
                self.last_rows.setdefault(name, last_row)
            if shared:
                self._shared[name] = variables
            seen = self._also_seen(seen, dataset, material)
        scale = stage.method.score_scale(partial(run.predict, variables), material)
        architecture = msgspec.structs.replace(
            self.start.architecture, weights=_shareable(self.start.architecture.weights)
        )
        policy = None if isinstance(stage, FitStage) else self.settings.policy
        return SavedModel(Description(stage.method, architecture, policy, scale, seen), variables)

    def _material(self, method: Method, repeat: int) -> tuple[Dataset, Material]:
        on_sources = method.learns_from == "sources"
        dataset = self.inputs.sources if on_sources else self.inputs.data
        split = self.inputs.repeats[repeat].sources if on_sources else self.inputs.repeats[repeat].data
        assert dataset is not None  # _stages_to_run has seen to it
        labels = None if on_sources else dataset.label_scale(split.train)
        return dataset, Material(split.train, split.validation, self.crops, labels)

    def _stage_run(self, name: str, repeat: int, material: Material) -> StageRun | FitRun:
        stage = self.stages[name]
        seed = int(hashlib.sha256(f"{self.settings.seed} {name} {repeat}".encode()).hexdigest()[:7], 16)
        network = stage.method.network(self.start.architecture, compute_dtype(self.settings.precision))
        if isinstance(stage, FitStage):
            return FitRun(name, repeat, stage.method, network, material, self.workdir)
        return StageRun(name, repeat, stage, network, material, seed, device_mesh(), self.workdir)

    def _also_seen(self, seen: TrainingData, dataset: Dataset, material: Material) -> TrainingData:
        """Validation scores count as seen, since they guide choices."""
        examples = [*material.train, *(material.held_out if material.labels else ())]
        return TrainingData(
            names=tuple(dict.fromkeys([*seen.names, Path(dataset.name).name])),
            databases=tuple(sorted({*seen.databases, dataset.database} - {""})),
            label_scale=material.labels,
            image_hashes=tuple(sorted({*seen.image_hashes, *self.inputs.hashes_of(examples)})),
        )


def _shareable(weights: str) -> str:
    """A model is passed around, and so names a local file without its folders."""
    return Path(weights).name if Path(weights).expanduser().exists() else weights
