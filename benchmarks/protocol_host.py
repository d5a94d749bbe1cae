"""The host's part of `protocol`: a preset's real run on stand-in databases, with the devices' work taken away."""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.databases import stand_in_inputs
from benchmarks.timing import Row, timed
from jiqa.data.dataset import LabelScale
from jiqa.devices import device_mesh
from jiqa.experiment import results, training
from jiqa.experiment import run as experiment
from jiqa.experiment.config import Config
from jiqa.experiment.config_files import load_config
from jiqa.experiment.self_check import random_variables
from jiqa.models import WaDIQaM
from jiqa.scoring import batching
from jiqa.scoring.model import Model
from jiqa.scoring.readouts import FirstOutput
from jiqa.scoring.saved_model import save_model
from jiqa.training import source, trainer
from jiqa.training.checkpoints import Checkpoint, Checkpoints
from jiqa.training.loop import Loop
from jiqa.training.programs import Programs, Table
from jiqa.training.stage import Stage
from jiqa.training.step import starting_state

_STEPS = 2000  # that are timed, of each repeat
_STREAMED_STEPS = 200
_LARGE_NETWORKS = {"vgg16", "alexnet"}  # eight copies would not fit a small machine, and S_CNN stands in


@dataclass
class HostTimes:
    seconds_per_step: dict[str, list[float]] = field(
        default_factory=dict
    )  # for each wave, with its logs and validation
    other_seconds: float = 0.0  # preparing the repeats, and their calibration, tests and results
    scored_crops: int = 0


class DiskTimes(NamedTuple):
    checkpoint_seconds: float
    model_seconds: float


def host_times(preset: str, devices: int, stages: dict[str, list[Row]]) -> HostTimes:
    """With the feed and the stacks of these stages' waves, on so many virtual devices. Nothing is saved."""
    overrides = {"network.weights": "random"}
    if load_config(preset, {}).settings.network.name in _LARGE_NETWORKS:
        overrides["network.name"] = "s_cnn"
    config = load_config(preset, overrides)
    times = HostTimes()
    tallest = iter(waves[0]["stack"] for waves in stages.values())
    streams = {name: waves[0]["streams"] for name, waves in stages.items()}
    lengths = {id(config.sections[name].method): _STREAMED_STEPS if streams[name] else _STEPS for name in stages}

    def open_source(name: str, _: str, *others: Any) -> source.CropSource:
        opened = source.open_source(name, "device", *others)  # which also fills the cache
        return source.CropSource(others[0][0].sampler) if streams[name] else opened

    with tempfile.TemporaryDirectory() as scratch, ExitStack() as patches:
        inputs = stand_in_inputs(config, Path(scratch))
        replacements = [
            (experiment, "read_inputs", lambda *_: inputs),
            (experiment, "device_mesh", partial(device_mesh, devices)),
            (training, "tallest_stack", lambda *_: next(tallest)),
            (Stage, "length", lambda stage, _: lengths[id(stage.method)]),
            (trainer, "open_source", open_source),
            (trainer, "Programs", _IdlePrograms),
            (trainer, "Loop", partial(_TimedLoop, times)),
            (results, "save_model", lambda *_: None),
            (batching, "chunking", partial(_accelerator_chunking, batching.chunking)),
            (batching, "call_program", partial(_idle_scoring, times)),
        ]
        for owner, name, replacement in replacements:
            patches.enter_context(patch.object(owner, name, replacement))
        seconds = timed(partial(experiment.run_experiment, config, Path(scratch, "run")))
    times.other_seconds += seconds
    return times


def disk_times(config: Config) -> DiskTimes:
    """Of the last stage's network, at its real size."""
    settings = config.settings
    stage = config.sections[settings.stages[-1]]
    assert isinstance(stage, Stage)
    variables = random_variables(stage.method.network(settings.network), settings.network.crop)
    checkpoint = Checkpoint(jax.device_get(starting_state(stage.optimizer, variables)), None)
    model = Model(settings.network, variables, FirstOutput(), settings.policy, LabelScale(0, 1))
    with tempfile.TemporaryDirectory() as scratch, closing(Checkpoints(Path(scratch, "checkpoints"))) as checkpoints:
        saves = [timed(partial(checkpoints.save, step, checkpoint)) for step in (1, 2)]
        return DiskTimes(min(saves), timed(partial(save_model, model, Path(scratch))))


class _IdlePrograms(Programs):
    """They take their arguments, and give made-up metrics at once."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        slots = self.placement.slots
        history = Table(jnp.ones((slots, 256, 3)), ("loss", "gradient_norm", "learning_rate"))
        validation = Table(jnp.ones((slots, 2)), ("srocc", "validation_loss"))
        self.train = lambda _, state, *others: (state, history)
        self.predict = lambda _, outputs, *others: (outputs, None)
        self.validate = lambda _, best, *others: (best, validation)


class _TimedLoop(Loop):
    def __init__(self, times: HostTimes, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._times = times

    def run(self, label: str, *others: Any) -> None:
        start = time.perf_counter()
        super().run(label, *others)
        seconds = time.perf_counter() - start
        steps = max(record.done for record in self._records)
        self._times.seconds_per_step.setdefault(label.split()[0], []).append(seconds / steps)
        self._times.other_seconds -= seconds

    def _save(self, wanted: Any) -> None:
        """`disk_times` stands for it."""


def _accelerator_chunking(chunking: Callable[..., batching.Chunking], *arguments: Any) -> batching.Chunking:
    with patch.object(batching, "is_cpu", lambda _: False):
        return chunking(*arguments)


def _idle_scoring(times: HostTimes, forward: Any, network: Any, mesh: Any) -> Callable[..., Any]:
    rng = np.random.default_rng(0)

    def call(variables: Any, chunks: list[Any], count: int) -> Any:
        crops = len(chunks[0][0])
        times.scored_crops += int(count) * crops
        return jax.device_put(rng.random((len(chunks), crops, network.outputs + 2 * _has_more(network)), np.float32))

    return call


def _has_more(network: Any) -> bool:
    """Whether a rank head or a weight follows its outputs."""
    return bool(network.rank_head or isinstance(network, WaDIQaM))
