"""Winograd's convolution. F(4x4, 3x3), the usual form here, takes a quarter of the multiplications.

Per 6x6 tile d and kernel g, the 4x4 output is A' [(G g G') * (B' d B)] A (Lavin and Gray, 2016). It runs in
float32 whatever its input: bfloat16 would not survive the transforms.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.ops.cpu.compiler import all_by_onednn
from jiqa.ops.cpu.products import transposed_copy
from jiqa.ops.cpu.tiles import Tiling, added, cut, joined
from jiqa.ops.pooling import max_pool
from jiqa.support.integers import ceil_div
from jiqa.support.machine import has_intel_cpu

_TILE = 4
_WIDE = 192  # outputs of a kernel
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


def is_faster_than_im2col(x: Array, kernel: Array, stride: int, padding: int) -> bool:
    """Whether the form applies, and there are channels and full tiles enough to repay the transforms."""
    if len(kernel) != 3 or stride != 1 or padding > 2 or x.dtype == jnp.float64:
        return False
    height, width = (size + 2 * padding - 2 for size in x.shape[1:3])
    tiles = math.prod(_tile_counts(height, width))
    return min(kernel.shape[2:]) >= 32 and height * width >= 9 * tiles and len(x) * tiles >= 32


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


def transformed(kernel: Array, tile: int = _TILE) -> Array:
    """G g G': [span², inputs, outputs]."""
    side, _, inputs, outputs = kernel.shape
    flat = kernel.reshape(side**2, -1).astype(jnp.float32)
    return (_transforms(tile, side).of_kernel @ flat).reshape(-1, inputs, outputs)


def convolve(x: Array, kernels: Array, side: int, padding: int) -> Array:
    """With the `transformed` form of a kernel of that `side`."""
    n, height, width = _output_shape(x, side, padding)
    tile = math.isqrt(len(kernels)) - side + 1
    counts = _tile_counts(height, width, tile)
    tiles = _output_tiles(x.astype(jnp.float32), kernels, Tiling(x.shape[:3], *counts, tile, tile + side - 1, padding))
    return joined(tiles, Tiling((n, height, width), *counts, tile, tile)).astype(x.dtype)


def convolve_and_pool(x: Array, kernels: Array, padding: int) -> Array:
    """A 3x3 convolution, and the maximum of each 2x2. Tiles are pooled before they are joined, which spares a copy."""
    n, height, width = _output_shape(x, 3, padding)
    pooled_size = (height // 2, width // 2)
    counts = _tile_counts(*pooled_size, _TILE // 2)
    tiles = _output_tiles(x.astype(jnp.float32), kernels, Tiling(x.shape[:3], *counts, _TILE, _TILE + 2, padding))
    pooled = max_pool(tiles.reshape(1, _TILE, _TILE, -1), 2, stride=2)
    tiling = Tiling((n, *pooled_size), *counts, _TILE // 2, _TILE // 2)
    return joined(pooled.reshape(tiling.span**2, -1), tiling).astype(x.dtype)


def _output_shape(x: Array, side: int, padding: int) -> tuple[int, int, int]:
    n, height, width, _ = x.shape
    growth = 2 * padding - side + 1
    return n, height + growth, width + growth


def _transforms_of(tiling: Tiling) -> _Transforms:
    return _transforms(tiling.step, tiling.span - tiling.step + 1)


def _input_tiles(x: Array, tiling: Tiling) -> Array:
    """B' d B for every tile: [span², tiles, channels]."""
    return _applied(_transforms_of(tiling).of_input, cut(x, tiling)).reshape(tiling.span**2, tiling.total, -1)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _output_tiles(x: Array, kernels: Array, tiling: Tiling) -> Array:
    products = _products(_input_tiles(x, tiling), kernels)
    return _applied(_transforms_of(tiling).of_output, products.reshape(len(kernels), -1))


def _gradients(tiling: Tiling, saved: tuple[Array, Array], gradient: Array) -> tuple[Array, Array]:
    """The same steps backwards, so that both gradients share one transform."""
    x, kernels = saved
    transforms = _transforms_of(tiling)
    of_products = _applied(transforms.of_output.T, gradient).reshape(len(kernels), tiling.total, -1)
    of_tiles = _products(of_products, kernels.mT).reshape(len(kernels), -1)
    of_input = added(_applied(transforms.of_input.T, of_tiles), tiling)
    return of_input, _input_tiles(x, tiling).mT @ of_products


_output_tiles.defvjp(lambda x, kernels, tiling: (_output_tiles(x, kernels, tiling), (x, kernels)), _gradients)
