"""Stops XLA's CPU backend from fusing where that is slower."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from jiqa.ops.platforms import by_platform, force_jit

Result = TypeVar("Result")


def unfused(function: Callable[..., Result], *arrays: Array) -> Result:
    """`function(*arrays)` as a call of its own, with its inputs and outputs written out in their own shapes.

    Fused, a copy of overlapping windows recomputes its input for each window, in a loop that is not vectorised.
    `lax.optimization_barrier` does not help: this backend drops it before it fuses.
    """
    with set_xla_metadata(inlineable="false"):
        return force_jit(lambda body: jax.jit(body)(*arrays), function)


def unfused_on_cpu(function: Callable[..., Result], *arrays: Array) -> Result:
    return by_platform(*arrays, cpu=partial(unfused, function), plain=function)


def fusion_barrier(x: Array) -> Array:
    """Force `x` into memory. Otherwise a CPU computes it inside the next convolution's padding, value by value."""
    return unfused_on_cpu(lambda x: x, x)
