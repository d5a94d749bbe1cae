"""Matrix products in the shapes that XLA's CPU backend is fast at. Sums are in float32 or better."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from jiqa.ops.cpu.fusion import unfused

_NARROW, _PARTS = 64, 16


def product(left: Array, right: Array) -> Array:
    return _wide_product(left, right).astype(left.dtype)


def _wide_product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, preferred_element_type=jnp.promote_types(left.dtype, jnp.float32))


def sum_of_outer_products(left: Array, right: Array) -> Array:
    """`left.mT @ right`, for long [..., rows, i] and [..., rows, o].

    With a transposed left side, XLA takes a kernel that has no bfloat16, so there we transpose it ourselves.
    """
    if left.dtype != jnp.bfloat16:
        return product(left.mT, right)
    if right.shape[-1] < left.shape[-1]:
        return sum_of_outer_products(right, left).mT
    parts = math.gcd(left.shape[-2], _PARTS) if left.shape[-1] <= _NARROW else 1
    left, right = (side.reshape(*side.shape[:-2], parts, -1, side.shape[-1]) for side in (left, right))
    return _wide_product(transposed_copy(left), right).sum(axis=-3).astype(left.dtype)


def transposed_copy(matrices: Array) -> Array:
    """`matrices.mT`, written out, so that XLA cannot fold it into the product that follows."""
    return unfused(lambda matrices: matrices.mT.ravel(), matrices).reshape(matrices.mT.shape)
