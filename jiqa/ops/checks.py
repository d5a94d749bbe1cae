"""Checks of images and masks. Outside `jit`, `vmap` and `grad` they raise an error, and inside they give NaN."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.support.errors import InputError

_OVERSHOOT = 0.2
_MOST_STRAYS = 0.1  # the share of values that may lie beyond that, as those of unclipped noise do
_IMAGE_AXES = (-3, -2, -1)


def are_concrete(*arrays: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))


def check_range(images: Any, data_range: float | None = None) -> None:
    """Refuse images that are plainly on another scale than 0 to `data_range`, or for floats 0-1."""
    if not _has_free_scale(images, data_range) or not are_concrete(images):
        return
    white = data_range or 1
    with jax.ensure_compile_time_eval():
        low = float(images.min()) / white
        high = float(images.max()) / white
        if not (low < -_OVERSHOOT or high > 1 + _OVERSHOOT):
            return
        strays = float(((images < -_OVERSHOOT * white) | (images > (1 + _OVERSHOOT) * white)).mean())
    if _is_off_scale(low, high, strays, images):
        found = f"but these run from {low * white:.4g} to {high * white:.4g}"
        if data_range:
            raise InputError(f"data_range is {data_range:g}, {found}. Give the value of white.")
        fix = "Divide by 255" if high > 5 else "Undo their normalisation (from -1 to 1, use (x + 1) / 2) or clip them"
        raise InputError(f"Float images lie in 0-1, {found}. {fix}.")


def nan_if_off_scale(results: Array, references: Any, data_range: float | None = None) -> Array:
    """`results`, with NaN in value and gradient for each traced reference that `check_range` would refuse.

    `references` are `[..., height, width, bands]`, whose leading axes are the first of `results`. The images that are
    compared with them are not checked, since a network's unclipped output may lie anywhere.
    """
    if not isinstance(references, jax.core.Tracer) or not _has_free_scale(references, data_range):
        return results
    values = jax.lax.stop_gradient(references).astype(jnp.float32) / (data_range or 1)
    strays = ((values < -_OVERSHOOT) | (values > 1 + _OVERSHOOT)).mean(_IMAGE_AXES)
    is_off = _is_off_scale(values.min(_IMAGE_AXES), values.max(_IMAGE_AXES), strays, references)
    factors = jnp.where(is_off, jnp.nan, 1).astype(results.dtype)
    return results * factors.reshape(factors.shape + (1,) * (results.ndim - factors.ndim))


def checked_mask(mask: Any, images_shape: tuple[int, ...] | None = None) -> Any:
    """As booleans, for images `[..., height, width, bands]`. One on the host stays there."""
    array = mask if isinstance(mask, jax.Array) else np.asarray(mask)
    if array.ndim < 2 or not (array.dtype == bool or jnp.issubdtype(array.dtype, jnp.number)):
        raise InputError(f"A mask is an array [height, width], true where pixels count; got {type(mask).__name__}.")
    if images_shape and array.shape not in {images_shape[:-1], images_shape[-3:-1]}:
        raise InputError(f"The mask is {array.shape}, and the images {images_shape}. Give it their height and width.")
    if are_concrete(array):
        values = np.asarray(array)
        if not values.any(axis=(-2, -1)).all():
            raise InputError("The mask is false everywhere. Make it true where pixels count.")
        if values.dtype != bool and not ((values == 0) | (values == values.max())).all():
            raise InputError("A mask chooses pixels, and cannot weigh them. Make it true or false, as in mask > 0.5.")
    return array != 0


def _has_free_scale(images: Any, data_range: float | None) -> bool:
    return bool((jnp.issubdtype(images.dtype, jnp.floating) or data_range) and images.size)


def _is_off_scale(low: Any, high: Any, strays: Any, images: Any) -> Any:
    """From numbers or arrays, in units of white."""
    most_strays = _MOST_STRAYS if jnp.issubdtype(images.dtype, jnp.floating) else 0
    is_centred_on_zero = (low < -0.9) & (high <= 1)
    return (strays > most_strays) | (high > 5) | is_centred_on_zero
