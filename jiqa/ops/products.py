"""Matrix products in the shapes that XLA's CPU backend is fast at. Sums are in float32 or better."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jiqa.ops.platforms import unfused
from jiqa.support.machine import has_intel_cpu

_NARROW, _PARTS = 64, 16
_ONLY_SUMS_BY_YNNPACK = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_REDUCE"}

all_by_onednn = jax.make_user_context(False)  # true while tracing a program whose products all go to oneDNN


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


def product(left: Array, right: Array) -> Array:
    return _wide_product(left, right).astype(left.dtype)


def _wide_product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, preferred_element_type=jnp.promote_types(left.dtype, jnp.float32))


def sum_of_outer_products(left: Array, right: Array) -> Array:
    """`left.mT @ right`, for long [..., rows, i] and [..., rows, o].

    With a transposed left side, XLA takes a kernel that has no bfloat16, so there we transpose it ourselves.
    """
    if left.dtype != jnp.bfloat16:
        return product(left.mT, right)
    if right.shape[-1] < left.shape[-1]:
        return sum_of_outer_products(right, left).mT
    parts = math.gcd(left.shape[-2], _PARTS) if left.shape[-1] <= _NARROW else 1
    left, right = (side.reshape(*side.shape[:-2], parts, -1, side.shape[-1]) for side in (left, right))
    return _wide_product(transposed_copy(left), right).sum(axis=-3).astype(left.dtype)


def transposed_copy(matrices: Array) -> Array:
    """`matrices.mT`, written out, so that XLA cannot fold it into the product that follows."""
    return unfused(lambda matrices: matrices.mT.ravel(), matrices).reshape(matrices.mT.shape)
