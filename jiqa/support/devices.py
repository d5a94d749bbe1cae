"""The devices of this process."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import mesh_utils
from jax.sharding import Mesh
from jax.typing import DTypeLike

AXIS = "data"


def device_mesh(count: int | None = None) -> Mesh:
    """The devices of all hosts, or the first few."""
    return mesh_of(jax.devices()[:count])


def local_mesh(count: int | None = None) -> Mesh:
    """This host's devices, or the first few."""
    return Mesh(jax.local_devices()[:count], (AXIS,))


def mesh_of(devices: Sequence[Any]) -> Mesh:
    """Build a mesh directly: `jax.make_mesh` refuses devices of several slices, and each GPU node is one."""
    return Mesh(mesh_utils.create_device_mesh((len(devices),), devices), (AXIS,))


def platform_of(mesh: Mesh) -> str:
    """Such as "cpu", "gpu" or "tpu"."""
    return str(mesh.devices.flat[0].platform)


def is_cpu(mesh: Mesh) -> bool:
    return platform_of(mesh) == "cpu"


def compute_dtype(precision: str) -> DTypeLike:
    if precision != "auto":
        return jnp.dtype(precision)
    if any(device.platform == "cpu" or lacks_bfloat16(device) for device in jax.devices()):
        return jnp.float32
    return jnp.bfloat16


def lacks_bfloat16(device: Any) -> bool:
    """Whether it is an NVIDIA GPU from before Ampere, such as a V100 or a T4. AMD's capabilities are not numbers."""
    major = str(getattr(device, "compute_capability", "")).partition(".")[0]
    return major.isdecimal() and int(major) < 8


def describe_devices(devices: Sequence[Any]) -> str:
    """Such as "16 x NVIDIA H100 80GB HBM3, in 2 processes"."""
    kinds = Counter("CPU" if device.platform == "cpu" else device.device_kind for device in devices)
    listed = ", ".join(f"{count} x {kind}" for kind, count in kinds.items())
    processes = len({device.process_index for device in devices})
    return listed if processes == 1 else f"{listed}, in {processes} processes"
