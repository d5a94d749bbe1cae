"""Winograd's convolution. F(4x4, 3x3), the usual form here, takes a quarter of the multiplications.

Per 6x6 tile d and kernel g, the 4x4 output is A' [(G g G') * (B' d B)] A (Lavin and Gray, 2016). It runs in
float32 whatever its input: bfloat16 would not survive the transforms.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.machine import has_intel_cpu
from jiqa.ops.integers import ceil_div
from jiqa.ops.platforms import unfused
from jiqa.ops.products import all_by_onednn, transposed_copy

_TILE = 4
_WIDE = 192  # outputs of a kernel
_CLASHING_TILES = 64  # a multiple of so many gets a spare one
# By the span of an input tile. For 6, these round far less in float32 than the textbook's 0, ±1 and ±2.
_POINTS = {4: (0, 1, -1), 6: (0, 0.625, -0.625, 1.5, -1.5), 8: (0, 1, -1, 0.5, -0.5, 2, -2)}


class _Transforms(NamedTuple):
    """Each works on both axes of a flattened tile."""

    of_input: np.ndarray
    of_kernel: np.ndarray
    of_output: np.ndarray


@functools.cache
def _transforms(tile: int, side: int) -> _Transforms:
    span = tile + side - 1

    def evaluation(coefficients: int) -> np.ndarray:
        """Evaluates a polynomial at the points and at infinity."""
        return np.vstack([np.vander(_POINTS[span], coefficients, increasing=True), np.eye(coefficients)[-1]])

    matrices = np.linalg.inv(evaluation(span)).T, evaluation(side), evaluation(tile).T
    return _Transforms(*(np.kron(matrix, matrix).astype(np.float32) for matrix in matrices))


def _tile_counts(height: int, width: int, tile: int = _TILE) -> tuple[int, int]:
    return ceil_div(height, tile), ceil_div(width, tile)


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


def _tiles(x: Array, counts: tuple[int, int], span: int, padding: int, tile: int = _TILE) -> Array:
    """[span², tiles * channels] in float32, with zeros outside the image, and in any spare tile."""
    n, height, width, channels = x.shape
    down, across, image, row, column = jnp.indices((span, span, n, *counts), sparse=True)
    top, left = tile * row + down - padding, tile * column + across - padding
    inside = (top >= 0) & (top < height) & (left >= 0) & (left < width)
    pixels = jnp.pad(x.reshape(-1, channels).astype(jnp.float32), ((1, 0), (0, 0)))
    numbers = jnp.where(inside, 1 + (image * height + top) * width + left, 0).reshape(span**2, -1)
    # Rows that lie a large power of two apart evict each other from the cache.
    spare = int(numbers.shape[1] % _CLASHING_TILES == 0)
    return _take_rows(pixels, jnp.pad(numbers, ((0, 0), (0, spare)))).reshape(span**2, -1)


def _applied(transform: np.ndarray, tiles: Array) -> Array:
    """`transform @ tiles`. Given a transposed left side, XLA calls oneDNN, which on Intel's CPUs is the faster."""
    if has_intel_cpu():
        return jnp.einsum("ji,jk->ik", transform.T, tiles)
    return transform @ tiles


def _products(tiles: Array, kernels: Array) -> Array:
    """`tiles @ kernels`. With wide kernels, it pays to transpose the tiles in order to reach oneDNN."""
    if not has_intel_cpu() or all_by_onednn.value or kernels.shape[-1] < _WIDE:
        return tiles @ kernels
    return transposed_copy(tiles).mT @ kernels


def _transformed_tiles(x: Array, counts: tuple[int, int], padding: int, tile: int = _TILE, side: int = 3) -> Array:
    """B' d B for every tile: [span², tiles, channels]."""
    span = tile + side - 1
    tiles = _applied(_transforms(tile, side).of_input, _tiles(x, counts, span, padding, tile))
    return tiles.reshape(span**2, -1, x.shape[-1])


def transformed(kernel: Array, tile: int = _TILE) -> Array:
    """G g G': [span², inputs, outputs]."""
    side, _, inputs, outputs = kernel.shape
    flat = kernel.reshape(side**2, -1).astype(jnp.float32)
    return (_transforms(tile, side).of_kernel @ flat).reshape(-1, inputs, outputs)


def forward(x: Array, kernel: Array, padding: int) -> Array:
    return with_transformed(x, transformed(kernel), len(kernel), padding)


def with_transformed(x: Array, kernels: Array, side: int, padding: int) -> Array:
    n = len(x)
    height, width = (size + 2 * padding - side + 1 for size in x.shape[1:3])
    points, _, outputs = kernels.shape
    tile = math.isqrt(points) - side + 1
    rows, columns = _tile_counts(height, width, tile)
    products = _products(_transformed_tiles(x, (rows, columns), padding, tile, side), kernels)
    y = _applied(_transforms(tile, side).of_output, products.reshape(points, -1))
    image, top, left = jnp.indices((n, height, width), sparse=True)
    place = (image * rows + top // tile) * columns + left // tile
    numbers = (top % tile * tile + left % tile) * products.shape[1] + place
    return _take_rows(y.reshape(-1, outputs), numbers).reshape(n, height, width, outputs).astype(x.dtype)


def kernel_gradient(x: Array, gradient: Array, padding: int) -> Array:
    counts = _tile_counts(*gradient.shape[1:3])
    outputs = gradient.shape[-1]
    _, of_kernel, of_output = _transforms(_TILE, 3)
    points = len(of_kernel)
    gradient = _applied(of_output.T, _tiles(gradient, counts, _TILE, 0)).reshape(points, -1, outputs)
    kernels = _transformed_tiles(x, counts, padding).mT @ gradient
    return (of_kernel.T @ kernels.reshape(points, -1)).reshape(3, 3, -1, outputs).astype(x.dtype)
