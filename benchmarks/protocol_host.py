"""A preset's real run on stand-in databases, with the device's work taken away. What is left is the host's time."""

import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax.numpy as jnp
import numpy as np

from benchmarks.databases import stand_in
from jiqa.data.survey import survey
from jiqa.engine import loop
from jiqa.engine.checkpoints import Checkpoints
from jiqa.engine.stage import Stage
from jiqa.experiment import inputs as experiment_inputs
from jiqa.experiment import run as experiment
from jiqa.experiment.config_files import load_config
from jiqa.experiment.self_check import random_variables
from jiqa.methods.material import Judged
from jiqa.scoring import learned

_TIMED_STEPS = 100


@dataclass
class StageTimes:
    """Counts are of the whole protocol, and times are for one of each."""

    steps: int = 0
    validations: int = 0
    saves: int = 0
    validation_crops: int = 0
    step_seconds: list[float] = field(default_factory=list)
    validation_seconds: list[float] = field(default_factory=list)
    save_seconds: list[float] = field(default_factory=list)


@dataclass
class HostTimes:
    stages: dict[str, StageTimes] = field(default_factory=lambda: defaultdict(StageTimes))
    other_seconds: float = 0.0  # preparing each repeat, and its calibration, test and results
    scored_crops: int = 0


def host_times(preset: str) -> HostTimes:
    config = load_config(preset, {"network.weights": "random"})
    with tempfile.TemporaryDirectory() as scratch:
        settings = config.settings
        stages: dict[str, Any] = {name: config.sections[name] for name in settings.stages}
        datasets = {}
        for name, stage in stages.items():
            key = experiment_inputs.data_key(name, stage, settings)
            datasets[key] = stand_in(stage.data or getattr(settings, key), Path(scratch, key))
        hashes = {file: digest for dataset in datasets.values() for file, digest in survey(dataset).hashes.items()}
        inputs = experiment_inputs.Inputs(datasets, [], {file: str(file) for file in hashes})
        repeats = [experiment_inputs._splits(inputs, settings, number) for number in range(settings.repeats)]
        with patch.object(experiment, "read_inputs", lambda *_: replace(inputs, repeats=repeats)):
            return _timed_run(config, Path(scratch, "run"))


def _timed_run(config: Any, workdir: Path) -> HostTimes:
    times = HostTimes()
    judged = [0]
    rng = np.random.default_rng(0)

    def predictor(method: Any, network: Any, *_: Any) -> Callable[..., Any]:
        def predict(*crops: Any) -> Judged:
            count = len([np.stack(side) for side in crops][0])  # noqa: RUF015
            judged[0] += count
            outputs = rng.random((count, network.outputs), np.float32)
            return Judged(outputs, outputs[:, 0], np.ones(count, np.float32))

        return lambda variables: predict

    def sharded(*_: Any, **__: Any) -> Callable[..., Any]:
        figures = {"loss": jnp.ones(()), "learning_rate": jnp.ones(())}
        return lambda state, *_: (state, figures)

    def train(run: Any, start: Any, checkpoints: Checkpoints, metrics: Any) -> Any:
        stage: Stage[Any] = run.stage
        own, began, scored = times.stages[run.name], time.perf_counter(), judged[0]
        own.steps += run._steps
        own.saves += -(-run._steps // stage.checkpoint_every)
        if run.material.held_out:
            due = [s for s in range(1, run._steps + 1) if run._is_due(s, stage.validate_every) or run._competes(s)]
            own.validations += 1 + len(due)
        if len(own.save_seconds) < 2:
            run.__dict__["_steps"] = _TIMED_STEPS
            for _ in range(2):  # the first fills the cache
                own.step_seconds[:] = [_seconds(lambda: list(run._pauses(start.state))) / _TIMED_STEPS]
                judged[0] = 0
                own.validation_seconds[:] = [_seconds(lambda: run._validation(start.state.variables))]
                own.validation_crops = judged[0]
            own.save_seconds.append(_seconds(lambda: checkpoints.save(1, start)))
        judged[0] = scored
        times.other_seconds -= time.perf_counter() - began
        return start

    with ExitStack() as patches:
        patches.enter_context(patch.object(loop, "predictor", predictor))
        patches.enter_context(patch.object(learned, "predictor", predictor))
        patches.enter_context(patch.object(loop, "sharded", sharded))
        patches.enter_context(patch.object(loop.StageRun, "_train", train))
        patches.enter_context(patch.object(loop, "starting_variables", _kept_random_variables()))
        seconds = _seconds(lambda: experiment.run_experiment(config, workdir))
    times.other_seconds += seconds
    times.scored_crops = judged[0]
    return times


def _kept_random_variables() -> Callable[..., Any]:
    kept: list[Any] = []

    def variables(network: Any, crop: int, *_: Any) -> Any:
        if not kept:
            kept.append(random_variables(network, crop))
        return kept[0]

    return variables


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start
