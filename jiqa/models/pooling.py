"""Statistics of each channel over an image's places, which the shipped models take as their features."""

import math

import jax.numpy as jnp
from jaxtyping import Array


def mean_and_variance(x: Array) -> tuple[Array, Array]:
    """From `[n, ..., channels]`, two of `[n, channels]` in float32."""
    x = x.reshape(-1, math.prod(x.shape[1:-1]), x.shape[-1]).astype(jnp.float32)
    mean = x.mean(axis=1)
    return mean, jnp.square(x - mean[:, None]).mean(axis=1)


def mean_and_log_deviation(x: Array) -> tuple[Array, Array]:
    mean, variance = mean_and_variance(x)
    return mean, jnp.log(variance + 1e-6) / 2
