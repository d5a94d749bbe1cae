"""Convolutions. Accelerators take XLA's own, and CPUs the forms in `jiqa.ops.cpu`."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array, ArrayLike, Float

from jiqa.ops.cpu import convolution as on_cpu
from jiqa.ops.platforms import by_platform, plain_forms
from jiqa.ops.pooling import Pool, max_pool
from jiqa.support.errors import InputError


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
    native = partial(_native, stride=stride, padding=padding)

    def on_gpu(x: Array, kernel: Array) -> Array:
        return native(x, _with_row_major_gradient(kernel))

    return by_platform(x, kernel, cpu=partial(on_cpu.conv, stride=stride, padding=padding), gpu=on_gpu, plain=native)


@partial(jax.jit, static_argnames="stride")
def depthwise_conv(
    x: Float[Array, "n height width channels"], kernel: Float[Array, "side side 1 channels"], *, stride: int = 1
) -> Float[Array, "n new_height new_width channels"]:
    """Filter each channel alone. The side is odd, and `x` is padded so that a stride of 1 keeps its size."""
    native = partial(_native, stride=stride, padding=len(kernel) // 2, groups=x.shape[-1])
    return by_platform(x, kernel, cpu=partial(on_cpu.depthwise_conv, stride=stride), plain=native)


def pooled_conv(x: Array, kernel: ArrayLike, pool: Pool, *, stride: int, padding: int) -> Array:
    """`max_pool(conv(x, kernel))`, with `kernel` cast to the type of `x`."""
    kernel = jnp.asarray(kernel)

    def plain(x: Array, kernel: Array) -> Array:
        y = conv(x, kernel.astype(x.dtype), stride=stride, padding=padding)
        return max_pool(y, pool.side, stride=pool.stride, round_up=pool.round_up)

    if plain_forms.value:  # a converter's batch has no known size
        return plain(x, kernel)
    cpu = on_cpu.pooled_form(plain, x, kernel, pool, stride, padding)
    return by_platform(x, kernel, cpu=cpu, plain=plain) if cpu else plain(x, kernel)


def _native(x: Array, kernel: Array, stride: int, padding: int, groups: int = 1) -> Array:
    return lax.conv_general_dilated(
        x,
        kernel,
        window_strides=(stride, stride),
        padding=[(padding, padding)] * 2,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=groups,
    )


@jax.custom_jvp
def _with_row_major_gradient(kernel: Array) -> Array:
    """cuDNN gives a kernel's gradient transposed. XLA would update in that layout, and copy every result back."""
    return kernel


@_with_row_major_gradient.defjvp
def _row_major_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0], with_layout_constraint(tangents[0], Layout((0, 1, 2, 3)))
