"""The arithmetic of batch normalisation, alone and together with the convolution before it."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jiqa.ops.activations import add_bias
from jiqa.ops.convolution import conv
from jiqa.ops.platforms import by_platform

BATCH_NORM_EPSILON = 1e-5
_PIXELS_FOR_EACH_INPUT = 8  # with fewer, a matrix of all pairs of input channels costs more than it spares


class Affine(NamedTuple):
    scale: Array
    bias: Array


class Moments(NamedTuple):
    """Each channel's moments: the stored ones, or those over the real images of all devices."""

    mean: Array
    variance: Array
    values: Array | float = 0.0  # how many each channel has in the batch


def normalise(x: Array, affine: Affine, moments: Moments) -> Array:
    gain, shift = _gain_and_shift(affine, moments)
    return (x * gain[None, None, None] + shift[None, None, None]).astype(x.dtype)


def normalised_conv(x: Array, kernel: Array, affine: Affine, moments: Moments, *, stride: int, padding: int) -> Array:
    """`normalise(conv(x, kernel), affine, moments)`, for moments that are known beforehand."""

    def in_turn(x: Array, kernel: Array, affine: Affine, moments: Moments) -> Array:
        return normalise(conv(x, kernel.astype(x.dtype), stride=stride, padding=padding), affine, moments)

    folded = partial(_folded, stride=stride, padding=padding)
    return by_platform(x, kernel, affine, moments, gpu=folded, plain=in_turn)


def batch_normalised_conv(
    x: Array, kernel: Array, affine: Affine, mask: Array | None, axis_name: str | None, *, stride: int, padding: int
) -> tuple[Array, Moments]:
    """A convolution, normalised by its own moments, and those moments."""

    def in_turn(x: Array, kernel: Array, affine: Affine) -> tuple[Array, Moments]:
        y = conv(x, kernel.astype(x.dtype), stride=stride, padding=padding)
        moments = batch_moments(y, mask, axis_name)
        return normalise(y, affine, moments), moments

    def moments_first(x: Array, kernel: Array, affine: Affine) -> tuple[Array, Moments]:
        if mask is not None:
            x = jnp.where(mask[:, None, None, None], x, 0)
        moments = _projected_moments(x, kernel[0, 0], mask, axis_name)
        return _folded(x, kernel, affine, moments, stride=1, padding=0), moments

    side, _, inputs, outputs = kernel.shape
    widens = (side, stride, padding) == (1, 1, 0) and inputs < outputs
    if widens and math.prod(x.shape[:3]) >= _PIXELS_FOR_EACH_INPUT * inputs:
        return by_platform(x, kernel, affine, gpu=moments_first, plain=in_turn)
    return in_turn(x, kernel, affine)


def _gain_and_shift(affine: Affine, moments: Moments) -> tuple[Array, Array]:
    gain = affine.scale * jax.lax.rsqrt(moments.variance + BATCH_NORM_EPSILON)
    return gain, affine.bias - moments.mean * gain


def _folded(x: Array, kernel: Array, affine: Affine, moments: Moments, *, stride: int, padding: int) -> Array:
    """With the gain in the kernel, cuDNN adds the shift and any residual, and applies a ReLU, in the same pass."""
    gain, shift = _gain_and_shift(affine, moments)
    scaled = (kernel * gain[None, None, None]).astype(x.dtype)
    return add_bias(conv(x, scaled, stride=stride, padding=padding), shift)


def batch_moments(x: Array, mask: Array | None, axis_name: str | None) -> Moments:
    """`mask` is False for the images of `x` that only pad the batch."""
    x = x.astype(jnp.float32)
    weights = _image_weights(x, mask)
    total, squares = (jnp.sum(power.sum((1, 2)) * weights[:, None], axis=0) for power in (x, x * x))
    return _from_sums(total, squares, weights.sum() * x.shape[1] * x.shape[2], axis_name)


def _projected_moments(x: Array, matrix: Array, mask: Array | None, axis_name: str | None) -> Moments:
    """`batch_moments(x @ matrix, ...)` without that product. Images that are not real must be zeros.

    The sum of (x w)² over pixels is w' (X'X) w. Where `x` is the narrower, neither this nor its gradient passes over
    the wide array.
    """
    sums, gram = _sums_and_gram(x)
    squares = jnp.sum(matrix * jnp.matmul(gram, matrix, precision="highest"), axis=0)
    total = jnp.sum(matrix * sums[:, None], axis=0)
    return _from_sums(total, squares, _image_weights(x, mask).sum() * x.shape[1] * x.shape[2], axis_name)


def _image_weights(x: Array, mask: Array | None) -> Array:
    return jnp.ones(len(x)) if mask is None else mask.astype(jnp.float32)


def _from_sums(total: Array, squares: Array, count: Array, axis_name: str | None) -> Moments:
    if axis_name is not None:
        total, squares, count = jax.lax.psum((total, squares, count), axis_name)
    mean = total / jnp.maximum(count, 1)
    return Moments(mean, jnp.maximum(squares / jnp.maximum(count, 1) - mean**2, 0), count)


@jax.custom_vjp
def _sums_and_gram(x: Array) -> tuple[Array, Array]:
    """Over all pixels, in float32: each channel's sum, and the sum of each two channels' product."""
    pixels = x.reshape(-1, x.shape[-1])
    return pixels.sum(axis=0, dtype=jnp.float32), jnp.matmul(pixels.T, pixels, preferred_element_type=jnp.float32)


def _sums_and_gram_gradient(x: Array, gradients: tuple[Array, Array]) -> tuple[Array]:
    """One convolution in the type of `x`, where JAX would derive two products in float32."""
    of_sums, of_gram = gradients
    kernel = (of_gram + of_gram.T).astype(x.dtype)
    return (add_bias(conv(x, kernel[None, None]), of_sums),)


_sums_and_gram.defvjp(lambda x: (_sums_and_gram(x), x), _sums_and_gram_gradient)
