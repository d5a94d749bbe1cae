"""Judges any number of crops, on all devices, with one compilation for each size of crop."""

from collections.abc import Sequence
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
_MOST_CROPS, _CPU_PIXELS, _ACCELERATOR_PIXELS = 64, 8 * 224**2, 64 * 224**2


def judge(method: Method, network: Network, variables: Variables, *crops: Any) -> Judged:
    with jax.default_matmul_precision("highest"):  # or float32 would round differently on each kind of device
        outputs: Any = network.apply(variables, *crops)
        return Judged(outputs, method.score(outputs), method.weight(outputs))


class Predictor:
    """Works through padded chunks. `usual_count` keeps them from being larger than calls with so many crops need."""

    def __init__(self, method: Method, network: Network, mesh: Mesh, usual_count: int | None = None) -> None:
        @jax.jit
        @jax.shard_map(
            mesh=mesh, in_specs=(PartitionSpec(), PartitionSpec(AXIS)), out_specs=PartitionSpec(AXIS), check_vma=False
        )
        def judge_chunk(variables: Variables, crops: tuple[Array, ...]) -> Judged:
            return judge(method, network, variables, *crops)

        self._judge_chunk, self._mesh, self._usual_count = judge_chunk, mesh, usual_count

    def of(self, variables: Variables) -> Predict:
        on_this_host = variables if jax.process_count() == 1 else jax.device_get(variables)
        return partial(self._judge, jax.device_put(on_this_host, NamedSharding(self._mesh, PartitionSpec())))

    def _judge(self, variables: Variables, *crops: Sequence[np.ndarray] | np.ndarray) -> Judged:
        """The crops, and those of the reference if the network takes one. Only a chunk is copied at a time."""
        count, chunk = len(crops[0]), self._chunk(*crops[0][0].shape[:2])
        parts = []
        for start in range(0, count, chunk):
            members = np.minimum(np.arange(start, start + chunk), count - 1)
            parts.append(self._judge_chunk(variables, tuple(np.stack([side[i] for i in members]) for side in crops)))
            jax.block_until_ready(parts[-3:-2])  # or all chunks would wait in memory
        return Judged(*(np.concatenate(values)[:count] for values in zip(*parts, strict=True)))

    def _chunk(self, height: int, width: int) -> int:
        pixels = _CPU_PIXELS if self._mesh.devices.flat[0].platform == "cpu" else _ACCELERATOR_PIXELS
        per_device = min(max(pixels // (height * width), 1), _MOST_CROPS)
        if self._usual_count:
            share = -(-self._usual_count // self._mesh.size)
            per_device = -(-share // -(-share // per_device))  # as many calls, with the least padding
        return int(per_device * self._mesh.size)


def on_all_hosts(predict: Predict) -> Predict:
    """Every host must make the same calls. Each judges a share of the crops, and gets all the results."""

    def shared(*crops: np.ndarray) -> Judged:
        judged: Judged = hosts.shared_out(
            len(crops[0]), lambda mine: predict(*([side[i] for i in mine] for side in crops))
        )
        return judged

    return shared
