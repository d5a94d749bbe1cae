"""Layers whose results do not depend on how a batch is cut among devices."""

import zlib
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jiqa import ops
from jiqa.ops import Pool
from jiqa.ops.normalisation import Affine, Moments, batch_moments, batch_normalised_conv, normalise, normalised_conv

_HE_NORMAL = nn.initializers.he_normal()


class Training(NamedTuple):
    """What layers need to know of a training batch."""

    keys: Array | None = None  # one per image; without them, dropout draws from the "dropout" stream
    mask: Array | None = None  # False for images that only pad the batch
    axis_name: str | None = None  # the axis of devices that share the batch


class Conv(nn.Module):
    """`pool` comes before the bias, which is the same function and spares a pass over the larger array."""

    features: int
    side: int
    stride: int = 1
    padding: int = 0
    use_bias: bool = True
    kernel_init: nn.initializers.Initializer = _HE_NORMAL
    pool: Pool | None = None

    def __call__(self, x: Array) -> Array:
        kernel, bias = self.weights(x.shape[-1])
        if self.pool:
            y = ops.pooled_conv(x, kernel, self.pool, stride=self.stride, padding=self.padding)
        else:
            y = ops.conv(x, kernel.astype(x.dtype), stride=self.stride, padding=self.padding)
        return y if bias is None else ops.add_bias(y, bias)

    @nn.compact
    def weights(self, inputs: int) -> tuple[Array, Array | None]:
        """The kernel, and the bias if it has one."""
        # Flax traces the initialiser to check a stored kernel's shape, and a random one is slow to trace.
        start = nn.initializers.zeros if self.has_variable("params", "kernel") else self.kernel_init
        kernel = self.param("kernel", start, (self.side, self.side, inputs, self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,)) if self.use_bias else None
        return kernel, bias


class Dense(nn.Module):
    """A dense layer that computes in the type of its input."""

    features: int
    kernel_init: nn.initializers.Initializer

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel = self.param("kernel", self.kernel_init, (x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        return ops.add_bias(x @ kernel.astype(x.dtype), bias)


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

    def __call__(self, x: Array, training: Training | None) -> Array:
        affine, moments = self.weights(x.shape[-1])
        if training is not None and not self.is_initializing():
            moments = batch_moments(x, training.mask, training.axis_name)
            self._track(moments)
        return normalise(x, affine, moments)

    def of_conv(self, conv: Conv, x: Array, training: Training | None) -> Array:
        """`self(conv(x), training)`, in fewer passes over the output where it can be. `conv` has no bias or pool."""
        kernel, _ = conv.weights(x.shape[-1])
        affine, moments = self.weights(conv.features)
        form = {"stride": conv.stride, "padding": conv.padding}
        if training is None or self.is_initializing():
            return normalised_conv(x, kernel, affine, moments, **form)
        y, moments = batch_normalised_conv(x, kernel, affine, training.mask, training.axis_name, **form)
        self._track(moments)
        return y

    @nn.compact
    def weights(self, channels: int) -> tuple[Affine, Moments]:
        """The gain and the shift, together with the stored statistics."""
        scale = self.param("scale", nn.initializers.ones, (channels,))
        bias = self.param("bias", nn.initializers.zeros, (channels,))
        mean = self.variable("batch_stats", "mean", jnp.zeros, channels)
        variance = self.variable("batch_stats", "var", jnp.ones, channels)
        return Affine(scale, bias), Moments(mean.value, variance.value)

    def _track(self, moments: Moments) -> None:
        rate = 0.1 * (moments.values > 0)
        unbiased = moments.variance * moments.values / jnp.maximum(moments.values - 1, 1)
        for name, value in {"mean": moments.mean, "var": unbiased}.items():
            stored: Array = self.get_variable("batch_stats", name)
            self.put_variable("batch_stats", name, stored + rate * (value - stored))
