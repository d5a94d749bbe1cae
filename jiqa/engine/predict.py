"""Judges any number of crops, on all devices, with at most two compilations for each size of crop."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jiqa.engine import hosts
from jiqa.engine.devices import AXIS
from jiqa.methods.material import Judged, Predict
from jiqa.methods.method import Method, Variables
from jiqa.models import Network

# What one device takes in one call.
_FEW_CROPS, _MOST_CROPS, _CPU_PIXELS, _ACCELERATOR_PIXELS = 16, 120, 8 * 224**2, 64 * 224**2


def judge(method: Method, network: Network, variables: Variables, *crops: Any) -> Judged:
    with jax.default_matmul_precision("highest"):  # or float32 would round differently on each kind of device
        return method.judged(network.apply(variables, *crops))  # type: ignore[arg-type]


def predictor(
    method: Method, network: Network, mesh: Mesh, usual_count: int | None = None
) -> Callable[[Variables], Predict]:
    return in_chunks(partial(judge, method, network), mesh, usual_count)


def in_chunks(
    function: Callable[..., Any], mesh: Mesh, usual_count: int | None
) -> Callable[[Variables], Callable[..., Any]]:
    """From `function(variables, *crops)`, a function of the variables that gives one of any number of crops.

    It works through padded chunks, and copies only one at a time. `usual_count` keeps them from being larger than
    calls with so many crops need.
    """
    on_chunk = chunk_program(function, mesh)

    def on_all(variables: Variables, *crops: Sequence[np.ndarray] | np.ndarray) -> Any:
        count = len(crops[0])
        expected = usual_count or (_FEW_CROPS if count <= 3 * _FEW_CROPS else None)
        chunk = chunk_size(mesh, crops[0][0].size // 3, expected)
        parts = []
        for start in range(0, count, chunk):
            members = np.minimum(np.arange(start, start + chunk), count - 1)
            parts.append(on_chunk(variables, tuple(np.stack([side[i] for i in members]) for side in crops)))
            jax.block_until_ready(parts[-3:-2])  # or all chunks would wait in memory
        return jax.tree.map(lambda *values: np.concatenate(values)[:count], *parts)

    def of(variables: Variables) -> Callable[..., Any]:
        on_this_host = variables if jax.process_count() == 1 else jax.device_get(variables)
        return partial(on_all, jax.device_put(on_this_host, NamedSharding(mesh, PartitionSpec())))

    return of


def chunk_program(function: Callable[..., Any], mesh: Mesh) -> Any:
    """Jit `function(variables, *crops)` as a function of the variables and a tuple of crops, which are divided."""

    def on_chunk(variables: Variables, crops: tuple[Array, ...]) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(variables, *crops)

    specs = (PartitionSpec(), PartitionSpec(AXIS))
    return jax.jit(jax.shard_map(on_chunk, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(AXIS), check_vma=False))


def chunk_size(mesh: Mesh, crop_pixels: int, usual_count: int | None = None) -> int:
    pixels = _CPU_PIXELS if mesh.devices.flat[0].platform == "cpu" else _ACCELERATOR_PIXELS
    per_device = min(max(pixels // crop_pixels, 1), _MOST_CROPS)
    if usual_count:
        share = -(-usual_count // mesh.size)
        per_device = -(-share // -(-share // per_device))  # as many calls, with the least padding
    return int(per_device * mesh.size)


def on_all_hosts(predict: Predict) -> Predict:
    """Every host must make the same calls. Each judges a share of the crops, and gets all the results."""

    def shared(*crops: np.ndarray) -> Judged:
        judged: Judged = hosts.shared_out(
            len(crops[0]), lambda mine: predict(*([side[i] for i in mine] for side in crops))
        )
        return judged

    return shared
