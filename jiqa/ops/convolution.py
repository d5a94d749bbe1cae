"""The one convolution: native on accelerators, and matrix products on a CPU, where XLA's is slow."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jiqa.ops import winograd
from jiqa.ops.fusion import unfused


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
        raise ValueError(f"A {len(kernel)}x{len(kernel)} kernel does not fit an input of shape {x.shape}.")
    return lax.platform_dependent(
        x,
        kernel,
        cpu=lambda x, kernel: _by_matmul(_pad(x, padding), kernel, stride),
        default=partial(
            lax.conv_general_dilated,
            window_strides=(stride, stride),
            padding=[(padding, padding)] * 2,
            dimension_numbers=("NHWC", "HWIO", "NHWC"),
        ),
    )


def _pad(x: Array, width: int) -> Array:
    return jnp.pad(x, ((0, 0), (width, width), (width, width), (0, 0)))


def _columns(x: Array, side: int, stride: int) -> Array:
    """Every window of `x` as a row: [n, new_height, new_width, side * side * channels]."""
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


def _product(left: Array, right: Array) -> Array:
    accumulator = jnp.promote_types(left.dtype, jnp.float32)
    return jnp.matmul(left, right, preferred_element_type=accumulator).astype(left.dtype)


def _rows(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])


def _forward(x: Array, kernel: Array, stride: int) -> Array:
    if winograd.pays(x, kernel, stride):
        return winograd.forward(x, kernel)
    columns = _columns(x, len(kernel), stride)
    return _product(_rows(columns), _rows(kernel)).reshape(*columns.shape[:3], kernel.shape[-1])


def _kernel_gradient(x: Array, kernel: Array, stride: int, gradient: Array) -> Array:
    if winograd.pays(x, kernel, stride):
        return winograd.kernel_gradient(x, gradient)
    return _product(_rows(_columns(x, len(kernel), stride)).T, _rows(gradient)).reshape(kernel.shape)


def _input_gradient(x: Array, kernel: Array, stride: int, gradient: Array) -> Array:
    """One unstrided convolution gives every phase of the stride; they are then interleaved."""
    n, height, width, inputs = x.shape
    side, outputs = len(kernel), kernel.shape[-1]
    taps, phases = -(-side // stride), min(side, stride)
    spare = taps * phases - side
    kernel = jnp.pad(kernel, ((0, spare), (0, spare), (0, 0), (0, 0)))
    kernel = kernel.reshape(taps, phases, taps, phases, inputs, outputs)[::-1, :, ::-1]
    kernel = kernel.transpose(0, 2, 5, 1, 3, 4).reshape(taps, taps, outputs, -1)

    cells = _forward(_pad(gradient, taps - 1), kernel, 1)
    rows, columns = cells.shape[1:3]
    cells = cells.reshape(n, rows, columns, phases, phases, inputs).swapaxes(2, 3)
    skipped = (0, stride - phases)
    cells = jnp.pad(cells, ((0, 0), (0, 0), skipped, (0, 0), skipped, (0, 0)))
    whole = cells.reshape(n, rows * stride, columns * stride, inputs)
    to_size = [(0, 0, 0), (0, height - rows * stride, 0), (0, width - columns * stride, 0), (0, 0, 0)]
    return lax.pad(whole, jnp.zeros((), x.dtype), to_size)


_by_matmul = jax.custom_vjp(_forward, nondiff_argnums=(2,))
_by_matmul.defvjp(
    lambda x, kernel, stride: (_forward(x, kernel, stride), (x, kernel)),
    lambda stride, saved, gradient: (
        _input_gradient(saved[0], saved[1], stride, gradient),
        _kernel_gradient(saved[0], saved[1], stride, gradient),
    ),
)
