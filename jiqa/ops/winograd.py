"""Winograd's F(4x4, 3x3): a 3x3 convolution in a quarter of the multiplications.

Per 6x6 tile d and kernel g, the 4x4 output is A' [(G g G') * (B' d B)] A (Lavin and Gray, 2016). It runs in
float32 whatever its input: bfloat16 would not survive the transforms.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.ops.platforms import unfused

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


def _tile_counts(height: int, width: int) -> tuple[int, int]:
    return -(-height // _TILE), -(-width // _TILE)


def pays(x: Array, kernel: Array, stride: int, padding: int) -> bool:
    """Whether the form applies, and there are channels and full tiles enough to repay the transforms."""
    if len(kernel) != 3 or stride != 1 or padding > 2 or x.dtype == jnp.float64:
        return False
    height, width = (size + 2 * padding - 2 for size in x.shape[1:3])
    tiles = math.prod(_tile_counts(height, width))
    return min(kernel.shape[2:]) >= 32 and height * width >= 9 * tiles and len(x) * tiles >= 32


def _take_rows(rows: Array, numbers: Array) -> Array:
    """One copy does the padding, the cutting and the transposing."""
    return unfused(lambda rows, numbers: rows.at[numbers].get(mode="promise_in_bounds"), rows, numbers.ravel())


def _tiles(x: Array, counts: tuple[int, int], span: int, padding: int) -> Array:
    """[span², n * rows * columns * channels] in float32, with zeros outside the image."""
    n, height, width, channels = x.shape
    down, across, image, row, column = jnp.indices((span, span, n, *counts), sparse=True)
    top, left = _TILE * row + down - padding, _TILE * column + across - padding
    inside = (top >= 0) & (top < height) & (left >= 0) & (left < width)
    pixels = jnp.pad(x.reshape(-1, channels).astype(jnp.float32), ((1, 0), (0, 0)))
    return _take_rows(pixels, jnp.where(inside, 1 + (image * height + top) * width + left, 0)).reshape(span**2, -1)


def _transformed_tiles(x: Array, counts: tuple[int, int], padding: int) -> Array:
    """B' d B for every tile: [36, tiles, channels]."""
    return (_INPUT @ _tiles(x, counts, _SPAN, padding)).reshape(_SPAN**2, -1, x.shape[-1])


def forward(x: Array, kernel: Array, padding: int) -> Array:
    n, (height, width), (inputs, outputs) = len(x), (size + 2 * padding - 2 for size in x.shape[1:3]), kernel.shape[2:]
    rows, columns = _tile_counts(height, width)
    kernels = (_KERNEL @ kernel.reshape(9, -1).astype(jnp.float32)).reshape(_SPAN**2, inputs, outputs)
    y = _OUTPUT @ (_transformed_tiles(x, (rows, columns), padding) @ kernels).reshape(_SPAN**2, -1)
    image, top, left = jnp.indices((n, height, width), sparse=True)
    tile = (image * rows + top // _TILE) * columns + left // _TILE
    numbers = (top % _TILE * _TILE + left % _TILE) * n * rows * columns + tile
    return _take_rows(y.reshape(-1, outputs), numbers).reshape(n, height, width, outputs).astype(x.dtype)


def kernel_gradient(x: Array, gradient: Array, padding: int) -> Array:
    counts, outputs = _tile_counts(*gradient.shape[1:3]), gradient.shape[-1]
    gradient = (_OUTPUT.T @ _tiles(gradient, counts, _TILE, 0)).reshape(_SPAN**2, -1, outputs)
    kernels = _transformed_tiles(x, counts, padding).mT @ gradient
    return (_KERNEL.T @ kernels.reshape(_SPAN**2, -1)).reshape(3, 3, -1, outputs).astype(x.dtype)
