"""Work across the last axis of images and features, in forms that a CPU vectorises. They suit any device."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.ops.cpu.fusion import fusion_barrier, unfused_on_cpu
from jiqa.ops.guarded import root


def standardised(images: Array, mean: Sequence[float], deviation: Sequence[float]) -> Array:
    """`(images - mean) / deviation` of `[n, height, width, 3]`. It goes by whole rows, since three is no vector."""
    centre, scale = (np.float32(np.tile(values, (1, 1, images.shape[2]))) for values in (mean, deviation))
    rows = images.reshape(*images.shape[:2], -1)
    return unfused_on_cpu(lambda rows: (rows - centre) / scale, rows).reshape(images.shape)


def unit_length(x: Array) -> Array:
    """`x / |x|` over the last axis, in float32."""
    x = x.astype(jnp.float32)
    # Fused, a CPU would take the root again for each channel.
    scale = unfused_on_cpu(lambda squares: 1 / (root(squares) + 1e-10), (x * x).sum(axis=-1, keepdims=True))
    return _scaled(x, scale)


@jax.custom_jvp
def _scaled(x: Array, scale: Array) -> Array:
    """`x * scale`. Its gradient writes out a product before summing it, which fused takes a CPU six times as long."""
    return x * scale


@_scaled.defjvp
def _scaled_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, scale = primals
    of_x, of_scale = tangents
    return x * scale, of_x * scale + x * fusion_barrier(jnp.broadcast_to(of_scale, x.shape))
