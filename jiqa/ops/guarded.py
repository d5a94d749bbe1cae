"""Roots, powers and order statistics whose gradients are finite everywhere. `root` and `power` take NumPy's too."""

import math
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jiqa.ops.cpu.fusion import unfused_on_cpu
from jiqa.ops.platforms import force_jit

_NEGLIGIBLE = 1e-20


def root(x: Array) -> Array:
    """The square root, and 0 with no gradient at and below 0."""
    xp = x.__array_namespace__()
    nothing = x <= _NEGLIGIBLE
    return xp.where(nothing, 0, xp.sqrt(xp.where(nothing, 1, x)))


def power(x: Array, exponent: float) -> Array:
    """`x ** exponent`, and 0 with no gradient at and below 0."""
    xp = x.__array_namespace__()
    nothing = x <= _NEGLIGIBLE
    return xp.where(nothing, 0, xp.exp(exponent * xp.log(xp.where(nothing, 1, x))))


def real_power(x: Array, exponent: float) -> Array:
    """The real part of the complex power, which MATLAB code takes of a negative base."""
    return power(jnp.abs(x), exponent) * jnp.where(x < 0, math.cos(math.pi * exponent), 1)


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, and 0 where a denominator that is never negative vanishes."""
    nothing = denominator <= 1e-12
    return jnp.where(nothing, 0, numerator / jnp.where(nothing, 1, denominator))


def extremes(x: Array) -> tuple[Array, Array]:
    """Unfused, as is `median`: their gradients find a value by equality, which a recomputed `x` can miss by a bit."""
    return unfused_on_cpu(lambda x: (x.min(), x.max()), x)


def median(x: Array) -> Array:
    """Over the last axis of values that are not negative."""
    return unfused_on_cpu(_median, x)


def _median(x: Array) -> Array:
    """Bit patterns are in the order of the values, so the middle one is found bit by bit, faster than by sorting."""
    count, width = x.shape[-1], 8 * x.dtype.itemsize
    patterns = lax.bitcast_convert_type(lax.stop_gradient(x), f"int{width}")

    def settle_bit(i: Array, known: Array) -> Array:
        trial = known | (jnp.ones_like(known) << (width - 2 - i).astype(known.dtype))
        return jnp.where(jnp.sum(patterns < trial, -1, keepdims=True) <= (count - 1) // 2, trial, known)

    middle = force_jit(partial(lax.fori_loop, 0, width - 1, init_val=jnp.zeros_like(patterns[..., :1])), settle_bit)
    lower = jnp.max(x, -1, where=patterns <= middle, initial=0)
    next_up = jnp.min(x, -1, where=patterns > middle, initial=jnp.finfo(x.dtype).max)
    return (lower + jnp.where(jnp.sum(patterns <= middle, -1) > count // 2, lower, next_up)) / 2
