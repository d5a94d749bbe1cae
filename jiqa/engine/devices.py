"""The devices of this process."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh
from jax.typing import DTypeLike

AXIS = "data"


def device_mesh(count: int | None = None) -> Mesh:
    """The devices of all hosts, or the first few."""
    return mesh_of(jax.devices()[:count])


def local_mesh(count: int | None = None) -> Mesh:
    """This host's devices, or the first few."""
    return Mesh(jax.local_devices()[:count], (AXIS,))


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return jax.make_mesh((len(devices),), (AXIS,), (AxisType.Auto,), devices=devices)


def compute_dtype(precision: str) -> DTypeLike:
    if precision == "auto":
        return jnp.float32 if jax.default_backend() == "cpu" else jnp.bfloat16
    return jnp.dtype(precision)
