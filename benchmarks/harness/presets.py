"""Each shipped preset's stages as training sets them up, on stand-in databases and with no weights."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax

from benchmarks.harness.databases import DATABASES, FILES, database_names, stand_in_inputs
from jiqa.datasets.dataset import Dataset, Example, LabelScale
from jiqa.datasets.store import ImageStore
from jiqa.datasets.survey import survey
from jiqa.experiment.config_files import load_config
from jiqa.experiment.data import data_key
from jiqa.experiment.presets import shipped_presets
from jiqa.experiment.run import stages_to_run
from jiqa.experiment.stages import Stages
from jiqa.experiment.start import read_start
from jiqa.models import Network
from jiqa.parts.sampler import Sampler
from jiqa.parts.stage_data import StageData
from jiqa.training.batch import Batch, Layout
from jiqa.training.repeat import Plans, Repeat
from jiqa.training.source import CropSource
from jiqa.training.step import Step, Task

PAPERS = ("rankiqa", "rrlriqa", "diqam", "bspiqa", "pqr")
SHALLOW = {"network.name": "shallow", "network.crop": "227"}
# Every network, with a config that has it and any changes to that.
SCORERS: dict[str, tuple[str, dict[str, str]]] = {
    "shallow": ("rankiqa:live", SHALLOW),
    "vgg16": ("rankiqa:live", {}),
    "wadiqam nr": ("diqam:clive", {}),
    "wadiqam fr": ("diqam:live", {}),
    "resnet18": ("bspiqa:isiqa", {}),
    "resnet50": ("pqr:clive", {}),
    "alexnet": ("pqr:clive_alexnet", {}),
    "s_cnn": ("pqr:clive_s_cnn", {}),
}


class PresetStage(NamedTuple):
    """What `train_stage` would be given."""

    network: Network
    crop: int
    repeats: list[Repeat]
    scale: float  # the real database's count of files, over the stand-in's


class PresetStep(NamedTuple):
    """A bare step, to compare its results."""

    step: Step  # for one device
    task: Task
    crop: int
    batch: Batch  # with inputs of [groups, crops]

    def on(self, devices: int) -> tuple[Step, Batch]:
        """The step for so many devices, and its batch as they divide it."""
        layout = replace(self.step.layout, devices=devices)
        return replace(self.step, layout=layout), layout.divided(self.batch)

    def first_groups(self, count: int) -> "PresetStep":
        step = replace(self.step, layout=replace(self.step.layout, groups=count))
        return self._replace(step=step, batch=jax.tree.map(lambda values: values[:count], self.batch))


def accelerator_stages() -> list[str]:
    """CONFIG:PRESET/STAGE, for all but the presets for a CPU."""
    presets = [f"{name}:{preset}" for name in PAPERS for preset in shipped_presets(name) if "cpu" not in preset]
    return [f"{preset}/{stage}" for preset in presets for stage in load_config(preset, {}).settings.stages]


def stage_data(examples: Sequence[Example], crop: int, scale: LabelScale | None = None) -> StageData:
    found = survey(Dataset("", examples))
    return StageData(examples, ImageStore(found.hashes, found.sizes), crop, scale)


def first_batch(sampler: Sampler) -> Batch:
    """With inputs of [groups, crops], cut on the host."""
    plan = jax.tree.map(lambda values: values[0], Plans(sampler, seed=0).between(0, 1))
    return Batch(CropSource(sampler).inputs(plan.crops), plan.labels)


def preset_stage(case: str, precision: str, overrides: Mapping[str, Any] | None = None) -> PresetStage:
    """From CONFIG:PRESET/STAGE."""
    preset, _, name = case.partition("/")
    keys = {"network.weights": "random", "precision": precision, "stages": name, "test_on": ""}
    config = load_config(preset, keys | dict(overrides or {}))
    settings = config.settings
    to_run = stages_to_run(config)
    inputs = stand_in_inputs(config, Path(tempfile.mkdtemp(dir=_scratch().name)))
    stages = Stages(settings, to_run, inputs, read_start(settings, to_run))
    numbers = stages.repeats_sharing_weights(name, range(len(inputs.repeats)))
    database = DATABASES[database_names(config)[data_key(name, to_run[name], settings)]]
    repeats = [stages.repeat(name, number) for number in numbers]
    return PresetStage(stages.network(name), settings.network.crop, repeats, database.images / FILES)


def preset_step(case: str, precision: str, overrides: Mapping[str, Any] | None = None) -> PresetStep:
    network, crop, (repeat, *_), _ = preset_stage(case, precision, {"repeats": 1, **(overrides or {})})
    layout = Layout(*repeat.batch_shape, passes=repeat.stage.accumulate)
    step = Step(network, repeat.stage.optimizer, layout, repeat.sampler.recipe)
    return PresetStep(step, repeat.task, crop, first_batch(repeat.sampler))


@cache
def _scratch() -> "tempfile.TemporaryDirectory[str]":
    """It lasts as long as the process."""
    return tempfile.TemporaryDirectory()


def preset_scoring(config: str, overrides: dict[str, str]) -> tuple[Network, tuple[int, ...]]:
    """What a model of this config scores with: its network in float32, and the size of its crops."""
    settings, stages = load_config(config, overrides)
    method = stages[settings.stages[-1]].method
    return method.network(settings.network), method.policy(settings.policy).size or (settings.network.crop,) * 2
