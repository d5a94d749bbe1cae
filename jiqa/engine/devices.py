"""The devices of this process, and how JAX is set up to use them."""

import os

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh
from jax.typing import DTypeLike

from jiqa.files import cache_folder

AXIS = "data"


def device_mesh(count: int | None = None) -> Mesh:
    devices = jax.devices()[:count]
    return jax.make_mesh((len(devices),), (AXIS,), (AxisType.Auto,), devices=devices)


def compute_dtype(precision: str) -> DTypeLike:
    if precision == "auto":
        return jnp.float32 if jax.default_backend() == "cpu" else jnp.bfloat16
    return jnp.dtype(precision)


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
