"""A convolution and the max pooling after it."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jaxtyping import Array

from jiqa.ops.convolution import conv
from jiqa.ops.cpu import winograd
from jiqa.ops.cpu.compiler import cores_for_each_device
from jiqa.ops.platforms import by_platform, plain_forms
from jiqa.ops.pooling import max_pool
from jiqa.support.integers import largest_divisor

_CACHED_VALUES = 2**19  # for each core
_FEW_CHANNELS = 4


class Pool(NamedTuple):
    side: int
    stride: int
    round_up: bool = False


def pooled_conv(x: Array, kernel: Array, pool: Pool, *, stride: int, padding: int) -> Array:
    """`max_pool(conv(x, kernel))`, with `kernel` cast to the type of `x`."""

    def at_once(x: Array, kernel: Array) -> Array:
        y = conv(x, kernel.astype(x.dtype), stride=stride, padding=padding)
        return max_pool(y, pool.side, stride=pool.stride, round_up=pool.round_up)

    def as_first_layer(x: Array, kernel: Array) -> Array:
        """It has little arithmetic and a large output. In parts, that output and its gradient stay in the cache."""
        values_for_each_pixel = max(math.prod(kernel.shape[:3]), kernel.shape[3])  # in its window, or in its output
        values = math.ceil(x.shape[1] * x.shape[2] / stride**2) * values_for_each_pixel
        return _in_parts(lambda part: at_once(part, kernel), x, values)

    if plain_forms.value:  # a converter's batch has no known size
        return at_once(x, kernel)
    if x.shape[-1] <= _FEW_CHANNELS:
        return by_platform(x, kernel, cpu=as_first_layer, plain=at_once)
    if pool == Pool(2, 2) and winograd.is_faster_than_im2col(x, kernel, stride, padding):
        return by_platform(x, kernel, cpu=partial(_by_winograd, padding=padding), plain=at_once)
    return at_once(x, kernel)


def _by_winograd(x: Array, kernel: Array, padding: int) -> Array:
    """One core gains from parts that fit its cache. Several would lose more, in waiting for each other."""
    kernels = winograd.transformed(kernel.astype(x.dtype))
    layer = partial(winograd.convolve_and_pool, kernels=kernels, padding=padding)
    values = x.shape[1] * x.shape[2] * sum(kernel.shape[2:]) * 9 // 4  # a tile has 36 for its 16 pixels
    if cores_for_each_device() > 1 or values > _CACHED_VALUES or kernels.size > _CACHED_VALUES // 4:
        return layer(x)
    return _in_parts(layer, x, values)


def _in_parts(layer: Callable[[Array], Array], x: Array, values_for_each_image: int) -> Array:
    """`layer(x)`, on as many images at a time as fit the cache and divide the batch."""
    size = largest_divisor(len(x), most=cores_for_each_device() * _CACHED_VALUES // values_for_each_image)
    if size >= len(x):
        return layer(x)
    parts = x.reshape(-1, size, *x.shape[1:])
    return jax.lax.collapse(jax.lax.map(layer, parts), 0, 2)
