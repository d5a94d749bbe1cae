"""Layers whose results do not depend on how a batch is cut among devices."""

import zlib
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jiqa import ops

BATCH_NORM_EPSILON = 1e-5
_HE_NORMAL = nn.initializers.he_normal()


class Training(NamedTuple):
    """What layers need to know of a training batch."""

    keys: Array | None = None  # one per image; without them, dropout draws from the "dropout" stream
    real: Array | None = None  # False for images that only pad the batch
    axis_name: str | None = None  # the axis of devices that share the batch


class Pool(NamedTuple):
    side: int
    stride: int
    round_up: bool = False


class Conv(nn.Module):
    """`pool` comes before the bias, which is the same function and spares a pass over the larger array."""

    features: int
    side: int
    stride: int = 1
    padding: int = 0
    use_bias: bool = True
    kernel_init: nn.initializers.Initializer = _HE_NORMAL
    pool: Pool | None = None

    @nn.compact
    def __call__(self, x: Array) -> Array:
        shape = (self.side, self.side, x.shape[-1], self.features)
        # Flax traces the initialiser to check a stored kernel's shape, and a random one is slow to trace.
        start = nn.initializers.zeros if self.has_variable("params", "kernel") else self.kernel_init
        kernel = self.param("kernel", start, shape)
        y = ops.conv(x, kernel.astype(x.dtype), stride=self.stride, padding=self.padding)
        if self.pool:
            y = ops.max_pool(y, self.pool.side, stride=self.pool.stride, round_up=self.pool.round_up)
        if not self.use_bias:
            return y
        return y + self.param("bias", nn.initializers.zeros, (self.features,)).astype(x.dtype)[None, None, None]


class Dropout(nn.Module):
    """Dropout with a key for each image."""

    rate: float

    @nn.compact
    def __call__(self, x: Array, training: Training | None) -> Array:
        if training is None or not self.rate:
            return x
        keys = jax.random.split(self.make_rng("dropout"), len(x)) if training.keys is None else training.keys
        layer = zlib.crc32("/".join(self.path).encode())
        kept = jax.vmap(lambda key: jax.random.bernoulli(jax.random.fold_in(key, layer), 1 - self.rate, x.shape[1:]))
        return jnp.where(kept(keys), x / (1 - self.rate), 0)


class BatchNorm(nn.Module):
    """Batch normalisation with PyTorch's constants.

    Flax's own averages the devices' means, which is wrong once some of them hold padding.
    """

    @nn.compact
    def __call__(self, x: Array, training: Training | None) -> Array:
        channels = x.shape[-1]
        scale = self.param("scale", nn.initializers.ones, (channels,))
        bias = self.param("bias", nn.initializers.zeros, (channels,))
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, channels)
        running_variance = self.variable("batch_stats", "var", jnp.ones, channels)
        mean, variance = running_mean.value, running_variance.value
        if training is not None and not self.is_initializing():
            mean, variance, count = _moments(x, training)
            rate = 0.1 * (count > 0)
            running_mean.value += rate * (mean - running_mean.value)
            running_variance.value += rate * (variance * count / jnp.maximum(count - 1, 1) - running_variance.value)
        gain = scale * jax.lax.rsqrt(variance + BATCH_NORM_EPSILON)
        return (x * gain[None, None, None] + (bias - mean * gain)[None, None, None]).astype(x.dtype)


def _moments(x: Array, training: Training) -> tuple[Array, Array, Array]:
    """The mean, variance and count per channel, over the real images of all devices."""
    x = x.astype(jnp.float32)
    real = jnp.ones(len(x)) if training.real is None else training.real.astype(jnp.float32)
    total, squares = (jnp.sum(power.sum((1, 2)) * real[:, None], axis=0) for power in (x, x * x))
    count = real.sum() * x.shape[1] * x.shape[2]
    if training.axis_name is not None:
        total, squares, count = jax.lax.psum((total, squares, count), training.axis_name)
    mean = total / jnp.maximum(count, 1)
    return mean, jnp.maximum(squares / jnp.maximum(count, 1) - mean**2, 0), count
