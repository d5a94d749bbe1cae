"""Where XLA's CPU backend needs another form of an operation than every other backend takes."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

Result = TypeVar("Result")
plain_forms = jax.make_user_context(False)  # within `plain_forms(True)`, nothing is traced for a CPU: for converters


def by_platform(*arrays: Array, cpu: Callable[..., Result], plain: Callable[..., Result]) -> Result:
    return plain(*arrays) if plain_forms.value else lax.platform_dependent(*arrays, cpu=cpu, default=plain)


def unfused(function: Callable[..., Result], *arrays: Array) -> Result:
    """`function(*arrays)` as a call of its own, with its inputs and outputs written out in their own shapes.

    Fused, a copy of overlapping windows recomputes its input for each window, in a loop that is not vectorised.
    `lax.optimization_barrier` does not help: this backend drops it before it fuses.
    """
    with set_xla_metadata(inlineable="false"):
        return jax.jit(function)(*arrays)


def unfused_on_cpu(function: Callable[..., Result], *arrays: Array) -> Result:
    return by_platform(*arrays, cpu=partial(unfused, function), plain=function)
