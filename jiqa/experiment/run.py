"""Runs a config: each repeat's stages, its test, and the results."""

import hashlib
import logging
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import msgspec

from jiqa.data.crops import Crops
from jiqa.data.dataset import Dataset, TrainingData
from jiqa.data.splits import Split
from jiqa.engine import hosts
from jiqa.engine.devices import compute_dtype, describe_devices, device_mesh, lacks_bfloat16
from jiqa.engine.fitting import FitRun
from jiqa.engine.logs import read_metrics
from jiqa.engine.loop import StageRun
from jiqa.engine.stage import AnyStage, FitStage
from jiqa.errors import InputError
from jiqa.evaluation.agreement import Evaluation
from jiqa.evaluation.pooling import pool
from jiqa.evaluation.report import TrainingRecord, write_report
from jiqa.experiment import workdir as workdirs
from jiqa.experiment.config import Config, Settings
from jiqa.experiment.inputs import Inputs, data_key, read_inputs
from jiqa.experiment.start import Start, check_networks, read_start
from jiqa.experiment.testing import evaluate, write_predictions
from jiqa.files import write_json
from jiqa.methods.material import Material, Predict
from jiqa.methods.method import Variables
from jiqa.scoring.learned import LearnedScorer
from jiqa.scoring.saved_model import Description, SavedModel, save_model

log = logging.getLogger(__name__)


def run_experiment(config: Config, workdir: Path, *, profile: bool = False) -> dict[str, Any]:
    """Train, or resume, and return what results.json holds."""
    with ExitStack() as held:
        with hosts.failing_together():
            settings, stages = config.settings, _stages_to_run(config)
            check_networks(settings, stages)
            inputs, start = read_inputs(settings, stages), read_start(settings, stages)
            if hosts.is_writer():
                held.enter_context(workdirs.claim(workdir, config, inputs.digests()))
                write_json(workdir / "splits.json", [_listed(splits) for splits in inputs.repeats])
        if not hosts.all_agree(workdirs.digest(config, inputs.digests())):
            raise InputError("The hosts differ in their config or data. Give each the same command and the same files.")
        _log_devices(settings.precision)
        crops = Crops(settings.network.crop, hosts.shared_picture_file())
        return _run_repeats(_Trainer(settings, stages, inputs, start, workdir, crops, profile))


def _log_devices(precision: str) -> None:
    dtype = jnp.dtype(compute_dtype(precision))
    log.info("Devices: %s. Precision: %s.", describe_devices(jax.devices()), dtype.name)
    if dtype == jnp.bfloat16 and lacks_bfloat16(jax.devices()[0]):
        log.warning("These GPUs have no bfloat16, so it will be slow. Use --config.precision=auto.")


def _run_repeats(trainer: "_Trainer") -> dict[str, Any]:
    inputs, workdir, pooling = trainer.inputs, trainer.workdir, trainer.settings.pooling
    tests: list[Evaluation] = []
    other_tests: dict[str, list[Evaluation]] = {other.name: [] for other in inputs.others}
    for number, splits in enumerate(inputs.repeats):
        if len(inputs.repeats) > 1:
            log.info("Repeat %d of %d", number + 1, len(inputs.repeats))
        model, predict = trainer.train(number)
        if number == 0 and hosts.is_writer():
            save_model(model, workdir / "model")
        test = partial(
            evaluate, LearnedScorer("the model", model, predict), hashes=inputs.hashes, intervals=number == 0
        )
        if "data" in splits and splits["data"].test:
            log.info("Testing on %d images", len(splits["data"].test))
            tests.append(test(replace(inputs.datasets["data"], examples=splits["data"].test)))
        for other in inputs.others:
            log.info("Testing on %s", other.name)
            other_tests[other.name].append(test(other))
    results = {
        "format_version": workdirs.FORMAT_VERSION,
        **pool([test.figures for test in tests], pooling),
        "test_on": {name: pool([test.figures for test in repeats], pooling) for name, repeats in other_tests.items()},
        "stages": trainer.summaries,
    }
    if hosts.is_writer():
        write_predictions(workdir / "predictions.csv", (test.scored for test in tests))
        write_json(workdir / "results.json", results)
        _write_page(trainer.settings, workdir, ({"Held-out scenes": tests} if tests else {}) | other_tests)
    return results


def _write_page(settings: Settings, workdir: Path, tests: dict[str, list[Evaluation]]) -> None:
    repeated = {name: repeats for name, repeats in tests.items() if len(repeats) > 1}
    pooled = {name: pool([test.figures for test in repeats], settings.pooling) for name, repeats in repeated.items()}
    firsts = {name + ", first repeat" * (name in repeated): repeats[0] for name, repeats in tests.items()}
    record = TrainingRecord(settings.about, read_metrics(workdir), pooled)
    write_report(workdir / "report.html", f"Training run {workdir.resolve().name}", firsts, record)


def _stages_to_run(config: Config) -> dict[str, AnyStage]:
    """Without human scores, the stages that need them are left out."""
    settings = config.settings
    stages = {name: config.sections[name].on_budget(settings.budget) for name in settings.stages}
    keys = {name: data_key(name, stage, settings) for name, stage in stages.items()}
    on_scores, on_sources = ([name for name in stages if keys[name] == key] for key in ("data", "sources"))
    if on_sources and not settings.sources:
        skip = f", or skip it with --config.stages={','.join(on_scores)}" if on_scores else ""
        raise InputError(f"Stage '{on_sources[0]}' needs undistorted photographs. Add --config.sources=FOLDER{skip}.")
    if settings.data:
        return stages
    if len(on_scores) == len(stages):
        raise InputError(f"Stage '{on_scores[0]}' needs human scores. Add --config.data=ratings.csv.")
    if on_scores:
        log.info("Leaving out %s: it needs human scores (--config.data=ratings.csv).", ", ".join(on_scores))
    return {name: stage for name, stage in stages.items() if name not in on_scores}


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
    profile: bool
    summaries: dict[str, dict[str, Any]] = field(default_factory=dict)  # of the first repeat
    _shared: dict[str, Variables] = field(default_factory=dict)  # stages whose result no split has touched

    def train(self, repeat: int) -> tuple[SavedModel, Predict | None]:
        """The model, and any quicker way to its scores."""
        variables, seen, shared = self.start.variables, self.start.seen, True
        for name, stage in self.stages.items():
            key = data_key(name, stage, self.settings)
            dataset, split = self.inputs.datasets[key], self.inputs.repeats[repeat][key]
            labels = None if dataset.higher_is_better is None else dataset.label_scale(split.train)
            material = Material(split.train, split.validation, self.crops, labels)
            shared &= key != "data" and split == self.inputs.repeats[0][key]
            run = self._stage_run(name, 0 if shared else repeat, material)
            if shared and name in self._shared:
                variables = self._shared[name]
            else:
                variables, summary = run.finish(variables)
                self.summaries.setdefault(name, summary)
            if shared:
                self._shared[name] = variables
            seen = self._also_seen(seen, dataset, material)
        predict = run.predict(variables)
        method, variables = run.method.finished(run.network, variables, predict, material)
        architecture = msgspec.structs.replace(
            self.start.architecture, weights=_shareable(self.start.architecture.weights)
        )
        policy, scale = method.policy(self.settings.policy), method.score_scale(predict, material)
        model = SavedModel(Description(method, architecture, policy, scale, seen), variables)
        return model, predict if isinstance(run, FitRun) else None

    def _stage_run(self, name: str, repeat: int, material: Material) -> StageRun | FitRun:
        stage = self.stages[name]
        seed = int(hashlib.sha256(f"{self.settings.seed} {name} {repeat}".encode()).hexdigest()[:7], 16)
        network = stage.method.network(self.start.architecture, compute_dtype(self.settings.precision))
        if isinstance(stage, FitStage):
            return FitRun(name, repeat, stage.method, network, material, self.workdir)
        stage = msgspec.structs.replace(stage, method=stage.method.prepared(material))
        return StageRun(name, repeat, stage, network, material, seed, device_mesh(), self.workdir, self.profile)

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
