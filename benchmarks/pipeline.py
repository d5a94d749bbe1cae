"""RankIQA's input pipeline alone, 48 crops of 224x224 a batch, beside a PyTorch DataLoader that makes the same batches.

Cold is the first epoch, which decodes and distorts. The DataLoader has a worker for each core, and each keeps its
images in memory; starting them is not counted.
"""

import importlib.util
import multiprocessing
import resource
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.photographs import write_photographs
from benchmarks.processes import peak_bytes
from benchmarks.timing import Options, Row, compare, timed
from jiqa.cores import core_count
from jiqa.data import crops
from jiqa.data.crops import Crops
from jiqa.data.naming import open_sources
from jiqa.data.pipeline import batches
from jiqa.engine.feed import draw_batch
from jiqa.engine.process import reuse_memory
from jiqa.methods.material import Material
from jiqa.methods.method import Batch
from jiqa.methods.rankiqa import Ranking

CASES = ("cold", "warm", "ten times the sources")
_METHOD, _SOURCES, _SIZE, _CROPS, _WARM_STEPS = Ranking(), 24, (448, 544), 48, 200


def _material(folder: Path) -> Material:
    return Material(open_sources(str(folder)).examples, [], Crops(224))


def _draw(material: Material, items: Sequence[Any], rng: np.random.Generator) -> Batch:
    return draw_batch(_METHOD, material, items, rng, range(_METHOD.blocks))


def _ours(material: Material, steps: int) -> None:
    _drain(batches(material.train, 2, partial(_draw, material), seed=0, steps=range(steps)))


def _drain(stream: Iterable[Any]) -> None:
    deque(stream, maxlen=0)


class _Batches:
    """The DataLoader's dataset. Item (run, step) is a batch, and a new run starts with nothing kept."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._run, self._kept = folder, -1, dict[Hashable, np.ndarray]()

    def get(self, key: Hashable, make: Callable[[], np.ndarray]) -> np.ndarray:
        return self._kept[key] if key in self._kept else self._kept.setdefault(key, make())

    def __getitem__(self, index: tuple[int, int]) -> Batch:
        if index[0] != self._run:
            self._material, self._run, self._kept = _material(self._folder), index[0], {}
            self._material.crops.cache = self  # type: ignore[assignment]
            crops._VALUES_WORTH_A_WORKER = sys.maxsize  # this is a worker already
        first = 2 * index[1] % _SOURCES
        return _draw(self._material, self._material.train[first : first + 2], np.random.default_rng(index[1]))


def _beside_a_dataloader(folder: Path, case: str, rounds: int) -> Iterator[Row]:
    from torch.utils.data import DataLoader

    order, runs = [(0, step) for step in range(core_count())], iter(range(1, 10**6))
    dataset: Any = _Batches(folder)
    loader = DataLoader(
        dataset, None, sampler=order, num_workers=core_count(), persistent_workers=True, multiprocessing_context="spawn"
    )
    material, [first, *_] = _material(folder), loader
    np.testing.assert_array_equal(
        first["images"], _draw(material, material.train[:2], np.random.default_rng(0))["images"]
    )

    def theirs(steps: int, cold: bool) -> None:
        run = next(runs) if cold else 0
        order[:] = [(run, step) for step in range(steps)]
        _drain(loader)

    steps = _SOURCES // 2 if case == "cold" else _WARM_STEPS
    ours = (lambda: _ours(_material(folder), _SOURCES // 2)) if case == "cold" else partial(_ours, material, steps)
    peer = partial(theirs, steps, case == "cold")
    ours(), peer()
    for row in compare(ours, {"a DataLoader": peer}, rounds):
        yield {"case": case, "dtype": "uint8", **row, "note": _rate(steps, row["seconds"])}


def _rate(steps: int, seconds: float) -> str:
    return f"{steps * _CROPS / seconds / core_count():,.0f} crops/s a core"


def _warm_seconds_and_peak_bytes(folder: Path) -> tuple[float, int]:
    reuse_memory()
    material = _material(folder)
    _ours(material, len(material.train))
    seconds = float(np.median([timed(partial(_ours, material, _WARM_STEPS)) for _ in range(3)]))
    return seconds, peak_bytes(resource.getrusage(resource.RUSAGE_SELF))


def _growth(small: Path, large: Path) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        (few_seconds, few_bytes), (seconds, peak) = fresh.map(_warm_seconds_and_peak_bytes, [small, large])
    return {
        "case": CASES[2],
        "dtype": "uint8",
        "peer": f"itself on {_SOURCES}",
        "ratio": few_seconds / seconds,
        "seconds": seconds,
        "peak_bytes": peak,
        "peer_peak_bytes": few_bytes,
        "note": f"{_rate(_WARM_STEPS, seconds)}; {peak / 1e9:.2f} GB, against {few_bytes / 1e9:.2f}",
    }


def run(case: str, options: Options) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        write_photographs(small := Path(scratch, "small"), [_SIZE] * _SOURCES, ".png")
        if case == CASES[2]:
            write_photographs(large := Path(scratch, "large"), [_SIZE] * 10 * _SOURCES, ".png")
            yield _growth(small, large)
        elif importlib.util.find_spec("torch"):
            yield from _beside_a_dataloader(small, case, options.rounds)
        else:
            yield {"peer": "torch"}
