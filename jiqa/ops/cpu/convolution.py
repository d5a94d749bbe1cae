"""A CPU's convolutions. XLA's own is slow there, so they are matrix products, by im2col or by Winograd's form."""

import itertools
import math
from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jiqa.ops.cpu import winograd
from jiqa.ops.cpu.compiler import cores_for_each_device
from jiqa.ops.cpu.fusion import fusion_barrier, unfused
from jiqa.ops.cpu.products import product, sum_of_outer_products
from jiqa.ops.pooling import Pool
from jiqa.support.devices import device_profile
from jiqa.support.integers import ceil_div, largest_divisor

Layer = Callable[[Array, Array], Array]  # of an input and a kernel

_BATCH_FOR_DENSE = 32  # enough to repay writing the kernel out for each position
_FEW_CHANNELS = 4


def conv(x: Array, kernel: Array, stride: int, padding: int) -> Array:
    """The fastest of three forms for these shapes."""
    if x.shape[1] * x.shape[2] < len(kernel) ** 2 and len(x) >= _BATCH_FOR_DENSE:
        return _as_dense_layer(x, kernel, stride, padding)
    if winograd.is_faster_than_im2col(x, kernel, stride, padding):
        return winograd.convolve(x, winograd.transformed(kernel), len(kernel), padding)
    return _by_im2col(x, kernel, stride, padding)


def _as_dense_layer(x: Array, kernel: Array, stride: int, padding: int) -> Array:
    """For an input smaller than the kernel, whose windows would be mostly padding."""
    (n, height, width, _), side = x.shape, len(kernel)

    def taps(size: int) -> np.ndarray:
        start, place, tap = np.ogrid[-padding : size + padding - side + 1 : stride, :size, :side]
        return np.asarray(start + tap == place)

    down, across = taps(height), taps(width)
    chosen = np.einsum("yia,xjb->yxijab", down, across).reshape(-1, side**2).astype(kernel.dtype)
    weights = product(jnp.asarray(chosen), kernel.reshape(side**2, -1)).reshape(-1, x[0].size, kernel.shape[-1])
    y = product(jnp.broadcast_to(x.reshape(n, -1), (len(weights), n, x[0].size)), weights)
    return y.swapaxes(0, 1).reshape(n, len(down), len(across), -1)


def _columns(x: Array, side: int, stride: int, padding: int) -> Array:
    """Every window of `x` as a row: [n, new_height, new_width, side * side * channels]."""
    x = jnp.pad(x, ((0, 0), (padding, padding), (padding, padding), (0, 0)))
    n, height, width, channels = x.shape
    if side == 1:
        return x[:, ::stride, ::stride]
    tops, lefts = np.arange(0, height - side + 1, stride), np.arange(0, width - side + 1, stride)

    def gather(x: Array) -> Array:
        """Copies each window's rows whole, at about twice the speed of concatenated slices."""
        corners = jnp.stack(jnp.meshgrid(jnp.arange(n), tops, lefts * channels, indexing="ij"), axis=-1)
        numbers = lax.GatherDimensionNumbers(offset_dims=(1, 2), collapsed_slice_dims=(0,), start_index_map=(0, 1, 2))
        return lax.gather(x, corners.reshape(-1, 3), numbers, (1, side, side * channels), mode="promise_in_bounds")

    windows = unfused(gather, x.reshape(n, height, width * channels))
    return windows.reshape(n, len(tops), len(lefts), side * side * channels)


def _rows(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])


def _forward(x: Array, kernel: Array, stride: int, padding: int) -> Array:
    columns = _columns(x, len(kernel), stride, padding)
    return product(_rows(columns), _rows(kernel)).reshape(*columns.shape[:3], kernel.shape[-1])


def _gradients(stride: int, padding: int, saved: tuple[Array, Array], gradient: Array) -> tuple[Array, Array]:
    x, kernel = saved
    of_columns = product(_rows(gradient), _rows(kernel).T).reshape(*gradient.shape[:3], *kernel.shape[:3])
    of_kernel = sum_of_outer_products(_rows(_columns(x, len(kernel), stride, padding)), _rows(gradient))
    return _sum_of_windows(of_columns, x.shape, stride, padding), of_kernel.reshape(kernel.shape)


def _sum_of_windows(windows: Array, shape: tuple[int, ...], stride: int, padding: int) -> Array:
    """Undoes `_columns`. The input is cut into stride x stride cells, and each collects from the windows over it."""
    n, rows, columns, side, _, channels = windows.shape
    reach = ceil_div(side, stride)
    zero = jnp.zeros((), windows.dtype)
    spare = (0, -side % stride)
    shares = []
    for down, across in itertools.product(range(reach), repeat=2):
        part = windows[:, :, :, down * stride : (down + 1) * stride, across * stride : (across + 1) * stride]
        edges = [spare if place == reach - 1 else (0, 0) for place in (down, across)]
        shares.append(jnp.pad(part, ((0, 0), (down, reach - 1 - down), (across, reach - 1 - across), *edges, (0, 0))))
    height, width = (rows + reach - 1) * stride, (columns + reach - 1) * stride
    whole = reduce(jnp.add, shares).swapaxes(2, 3).reshape(n, height, width, channels)
    trims = [(-padding, size + padding - has, 0) for size, has in zip(shape[1:3], (height, width), strict=True)]
    return lax.pad(whole, zero, [(0, 0, 0), *trims, (0, 0, 0)])


_by_im2col = jax.custom_vjp(_forward, nondiff_argnums=(2, 3))
_by_im2col.defvjp(lambda x, kernel, *form: (_forward(x, kernel, *form), (x, kernel)), _gradients)


def depthwise_conv(x: Array, kernel: Array, stride: int) -> Array:
    """A weighted sum of shifted copies, which a CPU does in one vectorised pass. It sums in float32."""
    _, height, width, _ = x.shape
    side = len(kernel)
    edges = (side // 2, side // 2)
    padded = fusion_barrier(jnp.pad(x, ((0, 0), edges, edges, (0, 0))))
    total = jnp.zeros((), jnp.float32)
    for down, across in itertools.product(range(side), repeat=2):
        shifted = padded[:, down : down + height : stride, across : across + width : stride]
        total += shifted.astype(jnp.float32) * kernel[None, down, across, None]
    return total.astype(x.dtype)


def pooled_form(plain: Layer, x: Array, kernel: Array, pool: Pool, stride: int, padding: int) -> Layer | None:
    """A faster form of `plain`, which convolves and then pools, if these shapes have one."""
    if x.shape[-1] <= _FEW_CHANNELS:
        return partial(_first_layer, plain, stride=stride)
    if pool == Pool(2, 2) and winograd.is_faster_than_im2col(x, kernel, stride, padding):
        return partial(_pooled_by_winograd, padding=padding)
    return None


def _first_layer(plain: Layer, x: Array, kernel: Array, stride: int) -> Array:
    """It has little arithmetic and a large output. In chunks, that output and its gradient stay in the cache."""
    values_for_each_pixel = max(math.prod(kernel.shape[:3]), kernel.shape[3])  # in its window, or in its output
    values = math.ceil(x.shape[1] * x.shape[2] / stride**2) * values_for_each_pixel
    return _in_cached_chunks(lambda chunk: plain(chunk, kernel), x, values)


def _pooled_by_winograd(x: Array, kernel: Array, padding: int) -> Array:
    """One core gains from chunks that fit its cache. Several would lose more, in waiting for each other."""
    kernels = winograd.transformed(kernel.astype(x.dtype))
    layer = partial(winograd.convolve_and_pool, kernels=kernels, padding=padding)
    values = x.shape[1] * x.shape[2] * sum(kernel.shape[2:]) * 9 // 4  # a tile has 36 for its 16 pixels
    cached = device_profile().cached_values_per_core
    if cores_for_each_device() > 1 or values > cached or kernels.size > cached // 4:
        return layer(x)
    return _in_cached_chunks(layer, x, values)


def _in_cached_chunks(layer: Callable[[Array], Array], x: Array, values_for_each_image: int) -> Array:
    """`layer(x)`, on as many images at a time as fit the cache and divide the batch."""
    cached = cores_for_each_device() * device_profile().cached_values_per_core
    size = largest_divisor(len(x), most=cached // values_for_each_image)
    if size >= len(x):
        return layer(x)
    chunks = x.reshape(-1, size, *x.shape[1:])
    return jax.lax.collapse(jax.lax.map(layer, chunks), 0, 2)
