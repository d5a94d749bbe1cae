"""What every loss does to its arguments first."""

import warnings

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jiqa.support.errors import InputError


def full_precision(values: ArrayLike) -> Array:
    values = jnp.asarray(values)
    return values.astype(jnp.promote_types(values.dtype, jnp.float32))


def require_one_shape(**arrays: ArrayLike) -> None:
    """So that (B, 1) never broadcasts against (B,)."""
    shapes = [jnp.shape(array) for array in arrays.values()]
    if not shapes[0] or len(set(shapes)) > 1:
        raise InputError(f"{' and '.join(arrays)} must share one shape [..., n]; got {' and '.join(map(str, shapes))}.")


def require_one_label_each(outputs: ArrayLike, labels: ArrayLike) -> None:
    if not jnp.ndim(outputs) or jnp.shape(outputs)[:-1] != jnp.shape(labels):
        raise InputError(f"Outputs [..., n] need labels [...]; got {jnp.shape(outputs)} and {jnp.shape(labels)}.")


def warn_of_lists_of_one(scores: ArrayLike) -> None:
    """Warn if each list has one entry, as when a network's `[n, 1]` outputs are passed as they are."""
    shape = jnp.shape(scores)
    if len(shape) > 1 and shape[-1] == 1:
        warnings.warn(
            f"Scores of shape {shape} are lists of one image, which have no pairs, so the loss is 0. The last axis is "
            "the list: for a network's outputs, pass outputs[..., 0].",
            stacklevel=3,
        )
