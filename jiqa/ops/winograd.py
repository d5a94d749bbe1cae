"""Winograd's F(4x4, 3x3): an unpadded 3x3 convolution in a quarter of the multiplications.

Per 6x6 tile d and kernel g, the 4x4 output is A' [(G g G') * (B' d B)] A (Lavin and Gray, 2016).
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jiqa.ops.fusion import unfused

_TILE, _SPAN = 4, 6
# These points round far less in float32 than the textbook's 0, ±1 and ±2.
_POINTS = np.array([0, 0.625, -0.625, 1.5, -1.5])


def _evaluation(coefficients: int) -> np.ndarray:
    """Evaluates a polynomial at the points and at infinity."""
    return np.vstack([np.vander(_POINTS, coefficients, increasing=True), np.eye(coefficients)[-1]])


def _on_both_axes(matrix: np.ndarray) -> np.ndarray:
    return np.kron(matrix, matrix).astype(np.float32)


_INPUT = _on_both_axes(np.linalg.inv(_evaluation(_SPAN)).T)
_KERNEL = _on_both_axes(_evaluation(3))
_OUTPUT = _on_both_axes(_evaluation(_TILE).T)


def _tile_counts(x: Array) -> tuple[int, int]:
    return -(-(x.shape[1] - 2) // _TILE), -(-(x.shape[2] - 2) // _TILE)


def pays(x: Array, kernel: Array, stride: int) -> bool:
    """Whether the form applies, and there are channels and tiles enough to repay the transforms."""
    if len(kernel) != 3 or stride != 1 or x.dtype != jnp.float32:
        return False
    rows, columns = _tile_counts(x)
    return min(kernel.shape[2:]) >= 32 and min(x.shape[1:3]) >= 8 and len(x) * rows * columns >= 32


def _grow(x: Array, height: int, width: int) -> Array:
    return jnp.pad(x, ((0, 0), (0, height - x.shape[1]), (0, width - x.shape[2]), (0, 0)))


def _tiles(x: Array) -> Array:
    """[6, 6, n, rows, columns, channels]"""
    rows, columns = _tile_counts(x)
    corners = jnp.stack(jnp.meshgrid(jnp.arange(rows), jnp.arange(columns), indexing="ij"), axis=-1) * _TILE
    return lax.gather(
        x,
        corners,
        lax.GatherDimensionNumbers(offset_dims=(0, 3, 4, 5), collapsed_slice_dims=(), start_index_map=(1, 2)),
        slice_sizes=(len(x), _SPAN, _SPAN, x.shape[-1]),
        mode="promise_in_bounds",
    ).transpose(3, 4, 0, 1, 2, 5)


def _transformed_tiles(x: Array) -> Array:
    """B' d B for every tile: [36, tiles, channels]."""
    rows, columns = _tile_counts(x)
    tiles = unfused(_tiles, _grow(x, rows * _TILE + 2, columns * _TILE + 2))
    return (_INPUT @ tiles.reshape(_SPAN**2, -1)).reshape(_SPAN**2, -1, x.shape[-1])


def forward(x: Array, kernel: Array) -> Array:
    n, height, width, inputs = x.shape
    rows, columns = _tile_counts(x)
    kernels = (_KERNEL @ kernel.reshape(9, -1)).reshape(_SPAN**2, inputs, -1)
    y = _OUTPUT @ (_transformed_tiles(x) @ kernels).reshape(_SPAN**2, -1)
    y = unfused(lambda y: y.transpose(2, 3, 0, 4, 1, 5), y.reshape(_TILE, _TILE, n, rows, columns, -1))
    return y.reshape(n, rows * _TILE, columns * _TILE, -1)[:, : height - 2, : width - 2]


def kernel_gradient(x: Array, gradient: Array) -> Array:
    n, _, _, outputs = gradient.shape
    rows, columns = _tile_counts(x)
    gradient = _grow(gradient, rows * _TILE, columns * _TILE).reshape(n, rows, _TILE, columns, _TILE, outputs)
    gradient = _OUTPUT.T @ unfused(lambda g: g.transpose(2, 4, 0, 1, 3, 5), gradient).reshape(_TILE**2, -1)
    kernels = jnp.einsum("pti,pto->pio", _transformed_tiles(x), gradient.reshape(_SPAN**2, -1, outputs))
    return (_KERNEL.T @ kernels.reshape(_SPAN**2, -1)).reshape(3, 3, -1, outputs)
