"""The training step of each shipped preset, and a batch of its real shape, with no database or weights."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import msgspec
from jax.typing import DTypeLike

from jiqa.data import demonstration
from jiqa.data.dataset import Dataset, Example, LabelScale
from jiqa.data.store import ImageStore
from jiqa.data.survey import survey
from jiqa.experiment.config_files import load_config
from jiqa.experiment.shipped import shipped_presets
from jiqa.models import Network
from jiqa.parts.sampler import Sampler
from jiqa.parts.stage_data import StageData
from jiqa.training.batch import Batch, Layout
from jiqa.training.repeat import Plans
from jiqa.training.source import CropSource
from jiqa.training.stage import Stage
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
    "dinov2_small": ("rankiqa:live", {"network.name": "dinov2_small"}),
    "two_scale": ("rankiqa:live", {"network.name": "two_scale", "network.crop": "336"}),
}


class PresetStep(NamedTuple):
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

    def at_rate(self, rate: float) -> "PresetStep":
        return self._replace(step=replace(self.step, optimizer=msgspec.structs.replace(self.step.optimizer, rate=rate)))


def paper_presets() -> list[str]:
    """CONFIG:PRESET, for the published recipes."""
    presets = [f"{name}:{preset}" for name in PAPERS for preset in shipped_presets(name)]
    return [preset for preset in presets if "cpu" not in preset and "throughput" not in preset]


def accelerator_stages() -> list[str]:
    """CONFIG:PRESET/STAGE, for all but the presets for a CPU."""
    presets = [f"{name}:{preset}" for name in PAPERS for preset in shipped_presets(name) if "cpu" not in preset]
    return [f"{preset}/{stage}" for preset in presets for stage in load_config(preset, {}).settings.stages]


@cache
def _rated_images() -> Dataset:
    return demonstration.labelled_by_vsi("")


def stage_data(examples: Sequence[Example], crop: int, scale: LabelScale | None = None) -> StageData:
    found = survey(Dataset("", examples))
    return StageData(examples, ImageStore(found.hashes, found.sizes), crop, scale)


def first_batch(sampler: Sampler) -> Batch:
    """With inputs of [groups, crops], cut on the host."""
    plan = jax.tree.map(lambda values: values[0], Plans(sampler, seed=0).between(0, 1))
    return Batch(CropSource(sampler).inputs(plan.crops), plan.labels)


def preset_step(case: str, dtype: DTypeLike, overrides: dict[str, str] | None = None) -> PresetStep:
    preset, _, name = case.partition("/")
    settings, sections = load_config(preset, overrides or {})
    stage = sections[name]
    assert isinstance(stage, Stage)
    examples = _rated_images().examples[::11]
    data = stage_data(examples, settings.network.crop, _rated_images().label_scale(examples))
    sampler = stage.method.sampler(data)
    batch = first_batch(sampler)
    groups, crops, *_ = batch.inputs.images.shape
    layout = Layout(groups, crops, passes=stage.accumulate)
    step = Step(stage.method.network(settings.network, dtype), stage.optimizer, layout, sampler.recipe)
    return PresetStep(step, Task(stage.method.objective(data), seed=0, steps=1000), data.crop, batch)


def preset_scoring(config: str, overrides: dict[str, str]) -> tuple[Network, tuple[int, ...]]:
    """What a model of this config scores with: its network in float32, and the size of its crops."""
    settings, stages = load_config(config, overrides)
    method = stages[settings.stages[-1]].method
    return method.network(settings.network), method.policy(settings.policy).size or (settings.network.crop,) * 2
