"""The host's feed alone, beside a PyTorch DataLoader that cuts the same batches from the same plans.

Cold is the first epoch, which decodes and distorts. The DataLoader has a worker for each core, and each keeps its
images in memory; starting them is not counted. The feed sends a CPU one step at a time, and an accelerator several,
so both lengths of call are timed. Either goes to this machine's first device.
"""

import importlib.util
import os
import sys
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from itertools import count, islice
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.harness.photographs import write_photographs
from benchmarks.harness.presets import stage_data
from benchmarks.harness.timing import Options, Row, compare
from jiqa.datasets import store
from jiqa.datasets.dataset import Example, LabelScale
from jiqa.images.folders import find_images
from jiqa.methods.pqr import Probabilistic
from jiqa.methods.rankiqa import Ranking
from jiqa.models import Shallow
from jiqa.parts.method import Method
from jiqa.support.devices import CPU_PROFILE, GPU_PROFILE, local_mesh, override_profile
from jiqa.support.machine import core_count
from jiqa.training.feed import feed
from jiqa.training.optimizer import Optimizer
from jiqa.training.placement import Placement
from jiqa.training.programs import compile_steps
from jiqa.training.repeat import Repeat
from jiqa.training.source import CropSource
from jiqa.training.stage import Stage


class Case(NamedTuple):
    method: Method
    crop: int
    images: int
    steps: int
    is_cold: bool = False
    has_long_calls: bool = False  # as for an accelerator


# These have more steps than a repeat keeps plans for, so that planning is timed in every round.
_LARGE_CROPS = Case(Ranking(), 224, images=24, steps=400)
_SMALL_CROPS = Case(Probabilistic(batch=1024, crops_per_image=500, grid=8), 64, images=400, steps=400)
CASES = {
    "cold": _LARGE_CROPS._replace(steps=12, is_cold=True),
    "224x224": _LARGE_CROPS,
    "64x64": _SMALL_CROPS,
    "224x224 in long calls": _LARGE_CROPS._replace(has_long_calls=True),
    "64x64 in long calls": _SMALL_CROPS._replace(has_long_calls=True),
}


def _repeat(case: Case, files: list[Path]) -> Repeat:
    examples = [Example(file.name, file, file.name, float(number)) for number, file in enumerate(files)]
    data = stage_data(examples, case.crop, LabelScale(0, len(files)))
    stage = Stage(case.method, Optimizer("sgd", 1), case.steps)
    return Repeat(0, "train", stage, 0, case.method.sampler(data), case.method.objective(data))


def _our_batches(repeat: Repeat) -> Iterator[Any]:
    programs = compile_steps(Shallow(), [repeat], CropSource(repeat.sampler), Placement(local_mesh(1)))
    with closing(feed(programs, [repeat], [0])) as calls:
        for call in calls:
            yield call.steps.batches.inputs.images


class _Batches:
    """The DataLoader's dataset. Item (run, step) is a batch, and a new run starts with nothing kept."""

    def __init__(self, case: Case, files: list[Path]) -> None:
        self._arguments = case, files
        self._run = -1

    def __getitem__(self, index: tuple[int, int]) -> np.ndarray:
        run, step = index
        if run != self._run:
            store._VALUES_WORTH_A_WORKER = sys.maxsize  # this is a worker already
            self._run = run
            self._repeat = _repeat(*self._arguments)
            self._repeat.sampler.store._file = None
        sampler = self._repeat.sampler
        side, _ = sampler.size
        crops = self._repeat.plans.between(step, step + 1).crops
        places = zip(crops.image.ravel().tolist(), crops.corner.reshape(-1, 2).tolist(), strict=True)
        return np.stack([sampler.store.pixels(n)[top : top + side, left : left + side] for n, (top, left) in places])


def run(name: str, options: Options) -> Iterator[Row]:
    if not importlib.util.find_spec("torch"):
        yield {"peer": "torch"}
        return
    case = CASES[name]
    with (
        tempfile.TemporaryDirectory() as scratch,
        patch.dict(os.environ, XDG_CACHE_HOME=scratch),
        override_profile(GPU_PROFILE if case.has_long_calls else CPU_PROFILE),
    ):
        if options.images:
            files = _first_images(Path(options.images), case.images)
        else:
            files = write_photographs(Path(scratch, "images"), [(448, 544)] * case.images, ".bmp")
        for row in _beside_a_dataloader(case, files, Path(scratch), options.rounds):
            yield {"case": name, "dtype": "uint8", **row}


def _first_images(folder: Path, wanted: int) -> list[Path]:
    files = list(islice(find_images(folder), wanted))
    if len(files) < wanted:
        raise ValueError(f"{folder} has {len(files)} images, and this case needs {wanted}.")
    return files


def _beside_a_dataloader(case: Case, files: list[Path], scratch: Path, rounds: int) -> Iterator[Row]:
    from torch.utils.data import DataLoader

    order = [(0, step) for step in range(core_count())]
    dataset: Any = _Batches(case, files)
    loader = DataLoader(
        dataset, None, sampler=order, num_workers=core_count(), persistent_workers=True, multiprocessing_context="spawn"
    )
    warm = _repeat(case, files)
    first, *_ = loader
    np.testing.assert_array_equal(first, next(_our_batches(warm))[0, 0])
    runs = count(1)

    def ours() -> None:
        if case.is_cold:
            os.environ["XDG_CACHE_HOME"] = str(scratch / f"cache-{next(runs)}")
        deque(_our_batches(_repeat(case, files) if case.is_cold else warm), maxlen=0)

    def theirs() -> None:
        number = next(runs) if case.is_cold else 0
        order[:] = [(number, step) for step in range(case.steps)]
        deque(loader, maxlen=0)

    ours()
    theirs()
    for row in compare(ours, {"a DataLoader": theirs}, rounds):
        rate = case.steps * len(first) / row["seconds"] / core_count()
        yield row | {"crops_per_second_and_core": rate, "note": f"{rate:,.0f} crops/s a core"}
