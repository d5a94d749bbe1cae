"""Each method's loss and gradient, each metric and `photo-lite` on this host's devices, beside plain XLA on its CPU.

The crops and batches are small, so that the CPU is quick. The networks between them have every kind of layer.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from benchmarks.harness.presets import preset_step
from benchmarks.harness.timing import Options, Row
from benchmarks.scoring import metrics
from jiqa.distortions import RECIPES
from jiqa.experiment import self_check
from jiqa.support.devices import compute_dtype

# A preset's stage, the network and crop in place of its own, and the groups of its batch that are kept.
_METHODS = {
    "rankiqa ranking": ("rankiqa:live/rank", "shallow", 64, 4),
    "rankiqa regression": ("rankiqa:live/finetune", "alexnet", 63, 8),
    "rrlriqa": ("rrlriqa:live/train", "s_cnn", 64, 2),
    "wadiqam": ("diqam:live/train", "diqam", 32, 1),
    "bspiqa": ("bspiqa:isiqa/pretrain", "resnet18", 64, 4),
    "pqr": ("pqr:clive/train", "resnet50", 64, 8),
}
CASES = ("training precision", "photo-lite", *metrics.CASES, *_METHODS)  # the quickest first, in case time runs out


def run(case: str, options: Options) -> Iterator[Row]:
    dtype = "float32"
    if case == "training precision":
        dtype = jnp.dtype(compute_dtype("auto")).name
        agreements = {"loss and gradient": self_check.check_tiny_step(dtype)}
    elif case in _METHODS:
        agreements = _of_method(*_METHODS[case])
    elif case == "photo-lite":
        agreements = {"score": self_check.check_score()}
    else:
        reference = self_check.sample_image(384, seed=0)
        image = RECIPES["waterloo"][1](reference, np.random.default_rng(0), 1)
        agreements = {"value": self_check.check_function(metrics.CASES[case], image, reference)}
    for name, agreement in agreements.items():
        yield {"case": case, "dtype": dtype, "check": name, **agreement.as_row()}


def _of_method(stage: str, name: str, crop: int, groups: int) -> dict[str, self_check.Agreement]:
    preset = preset_step(stage, "float32", {"network.name": name, "network.crop": str(crop)}).first_groups(groups)
    variables = self_check.random_variables(preset.step.network, crop)
    return self_check.check_step(preset.step, preset.task.objective, variables, preset.batch)
