"""Masks, which say where two images are to be compared."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jiqa.ops.ranges import are_concrete
from jiqa.support.errors import InputError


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
