"""What every loss does to its arguments first."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def full_precision(values: ArrayLike) -> Array:
    values = jnp.asarray(values)
    return values.astype(jnp.promote_types(values.dtype, jnp.float32))


def require_one_shape(**arrays: ArrayLike) -> None:
    """So that (B, 1) never broadcasts against (B,)."""
    shapes = [jnp.shape(array) for array in arrays.values()]
    if not shapes[0] or len(set(shapes)) > 1:
        raise ValueError(f"{' and '.join(arrays)} must share one shape [..., n]; got {' and '.join(map(str, shapes))}.")


def require_one_label_each(outputs: ArrayLike, labels: ArrayLike) -> None:
    if not jnp.ndim(outputs) or jnp.shape(outputs)[:-1] != jnp.shape(labels):
        raise ValueError(f"Outputs [..., n] need labels [...]; got {jnp.shape(outputs)} and {jnp.shape(labels)}.")
