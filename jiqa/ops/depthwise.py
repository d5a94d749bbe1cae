"""A convolution that filters each channel alone."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jiqa.ops.cpu.fusion import fusion_barrier
from jiqa.ops.platforms import by_platform


@partial(jax.jit, static_argnames="stride")
def depthwise_conv(
    x: Float[Array, "n height width channels"], kernel: Float[Array, "side side 1 channels"], *, stride: int = 1
) -> Float[Array, "n new_height new_width channels"]:
    """The side is odd, and `x` is padded with zeros, so that a stride of 1 keeps its size."""
    reach = len(kernel) // 2
    native = partial(
        lax.conv_general_dilated,
        window_strides=(stride, stride),
        padding=[(reach, reach)] * 2,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=x.shape[-1],
    )
    return by_platform(x, kernel, cpu=partial(_by_shifts, stride=stride), plain=native)


def _by_shifts(x: Array, kernel: Array, stride: int) -> Array:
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
