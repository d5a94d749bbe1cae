"""The training step of each shipped preset, and a batch of its real shape, with no database or weights."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jiqa.data import demonstration
from jiqa.data.crops import Crops
from jiqa.data.dataset import Dataset
from jiqa.engine.feed import draw_batch
from jiqa.engine.stage import Stage
from jiqa.engine.step import Step
from jiqa.experiment.config_files import load_config
from jiqa.experiment.shipped import shipped_presets
from jiqa.methods.material import Material
from jiqa.methods.method import Batch, Method
from jiqa.models import Network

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
    "default": ("default", {}),
    "fast": ("fast", {}),
}


class PresetStep(NamedTuple):
    step: Step
    network: Network
    crop: int
    batch: Batch


def accelerator_stages() -> list[str]:
    """CONFIG:PRESET/STAGE, for all but the presets for a CPU."""
    presets = [f"{name}:{preset}" for name in PAPERS for preset in shipped_presets(name) if "cpu" not in preset]
    return [f"{preset}/{stage}" for preset in presets for stage in load_config(preset, {}).settings.stages]


@cache
def _rated_images() -> Dataset:
    return demonstration.labelled_by_vsi("")


def preset_step(case: str, dtype: DTypeLike, overrides: dict[str, str] | None = None) -> PresetStep:
    preset, _, name = case.partition("/")
    settings, sections = load_config(preset, overrides or {})
    stage = sections[name]
    assert isinstance(stage, Stage)
    examples = _rated_images().examples[::11]
    material = Material(examples, [], Crops(settings.network.crop), _rated_images().label_scale(examples))
    method, rng = stage.method.prepared(material), np.random.default_rng(0)
    items = method.items(material)
    chosen = [items[i] for i in rng.integers(len(items), size=method.items_per_step())]
    batch = draw_batch(method, material, chosen, rng, range(len(method.groups(chosen, rng))))
    batch["progress"] = np.zeros(len(batch["images"]), np.float32)
    network = method.network(settings.network, dtype)
    step = Step(method, network, stage.optimizer, 1000, stage.accumulate)
    return PresetStep(step, network, settings.network.crop, batch)


def preset_scoring(config: str, overrides: dict[str, str]) -> tuple[Method, Network, tuple[int, ...]]:
    """What a model of this config scores with: its method, its network in float32, and the size of its crops."""
    settings, stages = load_config(config, overrides)
    method = stages[settings.stages[-1]].method
    size = method.policy(settings.policy).size or (settings.network.crop,) * 2
    return method, method.network(settings.network, np.float32), size
