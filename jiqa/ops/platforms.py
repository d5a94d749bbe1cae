"""Operations that take another form on one kind of device. The form is chosen when a program is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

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


def map_branching(function: Callable[..., Array], *arrays: Array) -> Array:
    """`jax.vmap(function)(*arrays)`, for a function that branches.

    An accelerator works out every branch for every item in one pass, where a loop would stall it at each item. A CPU
    loops, and takes only each item's own branch.
    """

    def in_turn(*arrays: Array) -> Array:
        return lax.map(lambda item: function(*item), arrays)

    return by_platform(*arrays, cpu=in_turn, plain=jax.vmap(function))


def is_tracing() -> bool:
    """Whether this thread is within a `jit`, where even work on constants gives tracers."""
    return isinstance(_work_on_constants(), jax.core.Tracer)


@jax.jit
def _work_on_constants() -> Array:
    """With no argument to send to a device, a call takes microseconds."""
    return jnp.add(0, 0)


def force_jit(transform: Callable[[Callable[..., Any]], Result], body: Callable[..., Any]) -> Result:
    """`transform(body)`, for a `jit` or a loop that must stay one even if it is traced under `jax.disable_jit`."""
    is_disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]

    def as_outside(*arguments: Any) -> Any:
        with jax.disable_jit(is_disabled):
            return body(*arguments)

    with jax.disable_jit(False):
        return transform(as_outside)
