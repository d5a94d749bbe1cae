"""The one convolution: native on accelerators, and matrix products on a CPU, where XLA's is slow."""

import itertools
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array, Float

from jiqa.ops.cpu import winograd
from jiqa.ops.cpu.fusion import unfused
from jiqa.ops.cpu.products import product, sum_of_outer_products
from jiqa.ops.platforms import by_platform
from jiqa.support.errors import InputError
from jiqa.support.integers import ceil_div

_BATCH_FOR_DENSE = 32  # enough to repay writing the kernel out for each position


@partial(jax.jit, static_argnames=("stride", "padding"))
def conv(
    x: Float[Array, "n height width inputs"],
    kernel: Float[Array, "side side inputs outputs"],
    *,
    stride: int = 1,
    padding: int = 0,
) -> Float[Array, "n new_height new_width outputs"]:
    """Cross-correlate `x` with a square kernel, after `padding` zeros on every side."""
    if min(x.shape[1:3]) + 2 * padding < len(kernel):
        raise InputError(f"A {len(kernel)}x{len(kernel)} kernel does not fit an input of shape {x.shape}.")
    native = partial(
        lax.conv_general_dilated,
        window_strides=(stride, stride),
        padding=[(padding, padding)] * 2,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
    )

    def on_gpu(x: Array, kernel: Array) -> Array:
        return native(x, _with_row_major_gradient(kernel))

    return by_platform(x, kernel, cpu=partial(_on_cpu, stride=stride, padding=padding), gpu=on_gpu, plain=native)


@jax.custom_jvp
def _with_row_major_gradient(kernel: Array) -> Array:
    """cuDNN gives a kernel's gradient transposed. XLA would update in that layout, and copy every result back."""
    return kernel


@_with_row_major_gradient.defjvp
def _row_major_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0], with_layout_constraint(tangents[0], Layout((0, 1, 2, 3)))


def _on_cpu(x: Array, kernel: Array, stride: int, padding: int) -> Array:
    if x.shape[1] * x.shape[2] < len(kernel) ** 2 and len(x) >= _BATCH_FOR_DENSE:
        return _as_dense_layer(x, kernel, stride, padding)
    if winograd.is_faster_than_im2col(x, kernel, stride, padding):
        return winograd.convolve(x, winograd.transformed(kernel), len(kernel), padding)
    return _by_products(x, kernel, stride, padding)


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


_by_products = jax.custom_vjp(_forward, nondiff_argnums=(2, 3))
_by_products.defvjp(lambda x, kernel, *form: (_forward(x, kernel, *form), (x, kernel)), _gradients)
