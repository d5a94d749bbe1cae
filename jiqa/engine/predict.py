"""Scores for any number of crops, on all devices, from one compilation."""

from collections.abc import Callable

import flax.linen as nn
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jiqa.engine.devices import AXIS
from jiqa.methods.method import Method, Variables


def predictor(
    method: Method, network: nn.Module, mesh: Mesh, per_device: int
) -> Callable[[Variables, np.ndarray], np.ndarray]:
    """A function of variables and crops `[n, height, width, 3]` that works through padded chunks of one size."""
    chunk = per_device * mesh.size

    @jax.jit
    @jax.shard_map(
        mesh=mesh, in_specs=(PartitionSpec(), PartitionSpec(AXIS)), out_specs=PartitionSpec(AXIS), check_vma=False
    )
    def score(variables: Variables, crops: Array) -> Array:
        with jax.default_matmul_precision("highest"):  # or float32 would round differently on each kind of device
            return method.score(network.apply(variables, crops))  # type: ignore[arg-type]

    def predict(variables: Variables, crops: np.ndarray) -> np.ndarray:
        last = len(crops) - 1
        chunks = (crops[np.minimum(np.arange(start, start + chunk), last)] for start in range(0, len(crops), chunk))
        return np.concatenate([score(variables, crops) for crops in chunks])[: len(crops)]

    return predict
