"""Checks of values, where they can be seen: that is, outside `jit`, `vmap` and `grad`."""

from typing import Any

import jax
import jax.numpy as jnp

from jiqa.errors import InputError

_OVERSHOOT = 0.2
_MOST_STRAYS = 0.1  # the share of values that may lie beyond that, as those of unclipped noise do


def are_concrete(*arrays: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))


def check_range(images: Any, data_range: float | None = None) -> None:
    """Refuse images that are plainly on another scale than 0 to `data_range`, or for floats 0-1."""
    is_float = jnp.issubdtype(images.dtype, jnp.floating)
    if not (is_float or data_range) or not are_concrete(images) or not images.size:
        return
    white = data_range or 1
    with jax.ensure_compile_time_eval():
        low = float(images.min()) / white
        high = float(images.max()) / white
        if not (low < -_OVERSHOOT or high > 1 + _OVERSHOOT):
            return
        strays = float(((images < -_OVERSHOOT * white) | (images > (1 + _OVERSHOOT) * white)).mean())
    is_centred_on_zero = low < -0.9 and high <= 1
    if strays > _MOST_STRAYS or high > 5 or is_centred_on_zero or not is_float:
        found = f"but these run from {low * white:.4g} to {high * white:.4g}"
        if data_range:
            raise InputError(f"data_range is {data_range:g}, {found}. Give the value of white.")
        fix = "Divide by 255" if high > 5 else "Undo their normalisation (from -1 to 1, use (x + 1) / 2) or clip them"
        raise InputError(f"Float images lie in 0-1, {found}. {fix}.")
