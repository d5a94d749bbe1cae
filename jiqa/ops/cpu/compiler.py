"""Options of XLA's CPU backend, for whole programs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jiqa.support.devices import device_profile, platform_of
from jiqa.support.machine import core_count, has_intel_cpu

_ONLY_SUMS_BY_YNNPACK = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_REDUCE"}

all_by_onednn = jax.make_user_context(False)  # true while tracing a program whose products all go to oneDNN


def cores_for_each_device() -> int:
    return device_profile().cores_per_device or max(core_count() // jax.local_device_count(), 1)


def training_options(mesh: Mesh) -> dict[str, str] | None:
    """The compiler's options for a program that trains on this mesh. Only CPUs have any."""
    if platform_of(mesh) != "cpu":
        return None
    # That pass runs before equal work is merged, so the gradient of a convolution would cut its input into tiles again.
    passes = ["while-loop-invariant-code-motion"]
    if cores_for_each_device() == 1:
        passes.append("cpu-parallel-task-assigner")  # no core is free to take a share of a loop
    return {"xla_disable_hlo_passes": ",".join(passes)}


def jit_with_fast_products(function: Callable[..., Any], dtype: DTypeLike) -> Callable[..., Any]:
    """`jax.jit`, for a whole program. On Intel's CPUs, oneDNN multiplies float32 faster than XLA's default, YNNPACK."""
    if dtype != jnp.float32 or jax.default_backend() != "cpu" or not has_intel_cpu() or not _can_choose_library():
        return jax.jit(function)

    @functools.wraps(function)
    def by_onednn(*arguments: Any) -> Any:
        with all_by_onednn(True):
            return function(*arguments)

    return jax.jit(by_onednn, compiler_options=_ONLY_SUMS_BY_YNNPACK)


@functools.cache
def _can_choose_library() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=_ONLY_SUMS_BY_YNNPACK).lower().compile()
    except jax.errors.JaxRuntimeError:  # a JAX without that option
        return False
    return True
