"""The devices of this process, and how JAX is set up to use them."""

import ctypes
import os
import platform
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh
from jax.typing import DTypeLike

from jiqa.files import cache_folder

AXIS = "data"
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # of malloc.h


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


def reuse_memory() -> None:
    """Have glibc keep what is freed. By default XLA's buffers go back to the system after each call on a CPU, and
    faulting them in again can take a quarter of the next. This acts on the whole process, so only commands call it.
    """
    if platform.libc_ver()[0] == "glibc" and not any(name.startswith("MALLOC_") for name in os.environ):
        for option, value in {_TRIM_THRESHOLD: -1, _MMAP_MAX: 0, _ARENA_MAX: 1}.items():
            ctypes.CDLL(None).mallopt(option, value)


def keep_compilations() -> None:
    """Turn on JAX's persistent cache, unless the user has placed it or there is nowhere to write."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = cache_folder() / "compiled"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
