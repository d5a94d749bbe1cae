"""Pixel ranges."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def to_unit_range(images: ArrayLike) -> Float[Array, "..."]:
    """uint8 in 0-255, or float in 0-1, as float in 0-1 of at least single precision."""
    images = jnp.asarray(images)
    if images.dtype == jnp.uint8:
        return images.astype(jnp.float32) / 255
    if not jnp.issubdtype(images.dtype, jnp.floating):
        raise TypeError(f"Images must be uint8 in 0-255 or float in 0-1, not {images.dtype}.")
    return images.astype(jnp.promote_types(images.dtype, jnp.float32))
