"""Operations that take another form on one kind of device. The form is chosen when a program is compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from jiqa.support.machine import core_count

Result = TypeVar("Result")
plain_forms = jax.make_user_context(False)  # within `plain_forms(True)`, only `plain` forms are traced: for converters


def by_platform(
    *arrays: Any,
    plain: Callable[..., Result],
    cpu: Callable[..., Result] | None = None,
    gpu: Callable[..., Result] | None = None,
) -> Result:
    """Call the form for the device at hand. `plain` serves a TPU, and any device that has no form of its own."""
    if plain_forms.value:
        return plain(*arrays)
    forms = {"cpu": cpu, "cuda": gpu, "rocm": gpu}
    own = {platform: form for platform, form in forms.items() if form}
    return lax.platform_dependent(*arrays, default=plain, **own)


def cores_for_each_device() -> int:
    return max(core_count() // jax.local_device_count(), 1)


def is_tracing() -> bool:
    """Whether this thread is within a `jit`, where even work on constants gives tracers."""
    return isinstance(_work_on_constants(), jax.core.Tracer)


@jax.jit
def _work_on_constants() -> Array:
    """With no argument to send to a device, a call takes microseconds."""
    return jnp.add(0, 0)


def staged(transform: Callable[[Callable[..., Any]], Result], body: Callable[..., Any]) -> Result:
    """`transform(body)`, for a `jit` or a loop that must stay one even if it is traced under `jax.disable_jit`."""
    is_disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]

    def as_outside(*arguments: Any) -> Any:
        with jax.disable_jit(is_disabled):
            return body(*arguments)

    with jax.disable_jit(False):
        return transform(as_outside)


def unfused(function: Callable[..., Result], *arrays: Array) -> Result:
    """`function(*arrays)` as a call of its own, with its inputs and outputs written out in their own shapes.

    Fused, a copy of overlapping windows recomputes its input for each window, in a loop that is not vectorised.
    `lax.optimization_barrier` does not help: this backend drops it before it fuses.
    """
    with set_xla_metadata(inlineable="false"):
        return staged(lambda body: jax.jit(body)(*arrays), function)


def unfused_on_cpu(function: Callable[..., Result], *arrays: Array) -> Result:
    return by_platform(*arrays, cpu=partial(unfused, function), plain=function)


def written_out(x: Array) -> Array:
    """Force `x` into memory. Otherwise a CPU computes it inside the next convolution's padding, value by value."""
    return unfused_on_cpu(lambda x: x, x)
