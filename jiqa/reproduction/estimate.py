"""About how long some runs take on this machine: their count of operations, over the speed of a matrix product.

It needs no image, so it takes each database at its published size. Decoding, compiling and tests are left out.
"""

import functools
import math
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params

from jiqa.datasets.opening import open_scored
from jiqa.experiment.config import Settings
from jiqa.experiment.data import data_key
from jiqa.experiment.job import Job
from jiqa.experiment.sharing import digest_of, recipe_of
from jiqa.methods.bspiqa import ScenePairs
from jiqa.methods.diqam import PatchRegression
from jiqa.methods.pqr import Probabilistic
from jiqa.methods.rankiqa import Ranking
from jiqa.methods.rrlriqa import Listwise
from jiqa.models.variables import variable_shapes
from jiqa.ops.platforms import plain_forms
from jiqa.parts.method import Method
from jiqa.reproduction.databases import database_of
from jiqa.support.devices import compute_dtype, device_profile
from jiqa.training.stage import Stage

SHARE_OF_PEAK = 0.4  # an assumption, for all networks and devices
_PASSES = 3  # one forward, and two backward


class _Size(NamedTuple):
    images: float
    scenes: float


_SIZES = {
    **{"live": _Size(779, 29), "csiq": _Size(866, 30), "tid2013": _Size(3000, 25), "live_md": _Size(450, 15)},
    **{"clive": _Size(1162, 1162), "kadid10k": _Size(10_125, 81), "isiqa": _Size(264, 26)},
}


def seconds_of(jobs: Iterable[Job]) -> Iterator[float]:
    """Estimate each run's seconds, without the stages that it shares with an earlier run."""
    trained = set()
    for job in jobs:
        settings = job.config.settings
        operations = 0.0
        so_far: list[Any] = []
        repeats = 1
        for name in settings.stages:
            stage = job.config.sections[name].on_budget(settings.budget)
            key = data_key(name, stage, settings)
            if not isinstance(stage, Stage) or (key == "data" and not settings.data):
                continue
            repeats = settings.repeats if key == "data" else repeats
            data = stage.data or getattr(settings, key)
            so_far += [recipe_of(settings, name, stage), data, (settings.split, repeats) if key == "data" else None]
            if digest_of(so_far) not in trained:
                trained.add(digest_of(so_far))
                operations += repeats * _operations(stage, settings, data)
        yield operations / (SHARE_OF_PEAK * _peak_speed(settings.precision) * jax.device_count())


def _operations(stage: Stage[Method], settings: Settings, data: str) -> float:
    method: Any = stage.method
    if stage.steps is not None:
        crops: float = stage.steps * _crops_per_step(method)
    else:
        held_out = settings.held_out_sources if stage.data else settings.split.test + settings.split.validation
        crops = (stage.epochs or 0) * (1 - held_out) * _crops_per_epoch(method, _size_of(data, settings))
    crop = settings.network.crop
    return (
        _PASSES * crops * _forward(method.network(settings.network), crop, getattr(method, "size", ()) or (crop, crop))
    )


def _crops_per_step(method: Any) -> int:
    match method:
        case Ranking():
            return method.blocks * method.sources_per_block * (method.levels_per_source or method.level_count)
        case Listwise():
            return method.episodes * method.length
        case PatchRegression():
            return method.images * method.patches
        case ScenePairs():
            return 2 * method.pairs
    return int(method.batch)


def _crops_per_epoch(method: Any, size: _Size) -> float:
    match method:
        case PatchRegression():
            return size.images * method.patches
        case Probabilistic():
            return size.images * method.crops_per_image
        case ScenePairs():
            each = size.images / size.scenes
            return 2 * size.scenes * min(each * (each - 1) / 2, method.pairs_per_scene or math.inf)
    return size.images


def _size_of(data: str, settings: Settings) -> _Size:
    if database_of(data) in _SIZES:
        return _SIZES[database_of(data)]
    examples = open_scored(data, settings.table).examples
    return _Size(len(examples), len({example.scene for example in examples}))


@functools.cache
def _forward(network: Any, crop: int, size: tuple[int, int]) -> float:
    """The operations for one crop."""
    crops = [jax.ShapeDtypeStruct((1, *size, 3), jnp.uint8)] * (1 + network.needs_reference)
    with plain_forms(True):
        return _products(jax.make_jaxpr(network.apply)(variable_shapes(network, crop), *crops).jaxpr)


def _products(jaxpr: Jaxpr) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        total += sum(map(_products, jaxprs_in_params(equation.params)))
        if equation.primitive.name in {"conv_general_dilated", "dot_general"}:
            operands: list[Any] = [equation.invars[1].aval, equation.outvars[0].aval]
            kernel, output = operands
            total += 2 * output.size * kernel.size / output.shape[-1]
    return total


@functools.cache
def _peak_speed(precision: str) -> float:
    """Operations a second, on one device."""
    side = device_profile().peak_product_side
    matrix = jnp.ones((side, side), compute_dtype(precision))
    seconds = []
    for _ in range(5):  # the first compiles
        start = time.perf_counter()
        (matrix @ matrix).block_until_ready()
        seconds.append(time.perf_counter() - start)
    return 2 * side**3 / min(seconds)
