"""VSI. Its saliency is found at one size, and only linear maps lead there and back."""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.metrics.any_size.pixels import FOR_SHORT_LOOPS, Planes, levels
from jiqa.metrics.any_size.resizing import Matrix, resized, resizing_matrix
from jiqa.metrics.any_size.tiling import Tile, means_by_tiles, without_padding
from jiqa.metrics.planes import serial_fft_options
from jiqa.metrics.similarity import LEAST_WEIGHT, scale_factor
from jiqa.metrics.vsi import FLAT, SALIENCY_SIDE, local_terms, small_saliency
from jiqa.ops.filters import box_padding
from jiqa.support.integers import ceil_div

_small_saliency = jax.jit(small_saliency, compiler_options=FOR_SHORT_LOOPS | (serial_fft_options() or {}))


def vsi(image: np.ndarray, reference: np.ndarray) -> float:
    def row_sums(tile: Tile) -> Array:
        return _row_sums(tile.planes, tile.counts, np.float32(factor**2))

    size = image.shape[:2]
    factor = scale_factor(image[..., 0])
    colours = []
    saliencies = []
    for pixels in (image, reference):
        bands = _bands(pixels)
        saliencies.append(_small_saliency(_at_saliency_size(bands)))  # under way while the host goes on
        colours += Planes(bands).reduced(factor, "constant").each
    reduced = [_reduced_saliency(np.asarray(saliency), size, factor) for saliency in saliencies]
    planes = Planes([*colours, *reduced]).padded(1, "constant")
    [lost], [weight] = means_by_tiles(row_sums, [planes.each], 3)
    return float(1 - lost / weight)


def _bands(image: np.ndarray) -> list[np.ndarray]:
    """Red, green and blue, which for grey are all its one plane."""
    bands = [np.ascontiguousarray(levels(image[..., band])) for band in range(image.shape[2])]
    return bands if len(bands) == 3 else bands * 3


def _at_saliency_size(bands: list[np.ndarray]) -> np.ndarray:
    down, across = (resizing_matrix(side, SALIENCY_SIDE, "bilinear") for side in bands[0].shape)
    return np.stack([resized(band, down, across) for band in bands])


def _reduced_saliency(small: np.ndarray, size: tuple[int, ...], factor: int) -> np.ndarray:
    """As if it were enlarged to the image's size, stretched to 0-1 there, and reduced in boxes."""
    down, across = map(_to_turning_points, size)
    lines = down @ small
    high = _highest(lines, across)
    low = -_highest(-lines, across)
    stretched = (small - low) / (high - low) if high - low >= FLAT else np.zeros_like(small)
    return resized(stretched, *(_to_boxes(side, factor) for side in size))


def _highest(lines: np.ndarray, across: Matrix) -> float:
    """Of the lines, once resized. That never raises a line's peak, so most lines need no resizing."""
    peaks = lines.max(axis=1)
    reached = (across @ lines[peaks.argmax()]).max()
    return float((across @ lines[peaks > reached].T).max(initial=reached))


@lru_cache(16)
def _to_turning_points(side: int) -> Matrix:
    """To the pixels where an extreme can lie. Between the same two samples a resized line is straight."""
    matrix = resizing_matrix(SALIENCY_SIDE, side, "bilinear")
    if side <= SALIENCY_SIDE:
        return matrix
    first_sources = matrix.indices[matrix.indptr[:-1]]
    changes = (np.diff(first_sources) != 0) | (np.diff(matrix.indptr, 2) != 0)
    return matrix[np.flatnonzero(np.r_[True, changes] | np.r_[changes, True])]


@lru_cache(16)
def _to_boxes(side: int, factor: int) -> Matrix:
    import scipy.sparse  # slow to import

    before, _ = box_padding(side, factor)
    count = ceil_div(side, factor)
    pixels = np.arange(min(side, count * factor - before))
    shares = np.full(len(pixels), 1 / factor, np.float32)
    boxes = scipy.sparse.csr_array((shares, ((pixels + before) // factor, pixels)), (count, side))
    return boxes @ resizing_matrix(SALIENCY_SIDE, side, "bilinear")


@partial(jax.jit, compiler_options=FOR_SHORT_LOOPS)
def _row_sums(planes: Array, counts: Array, summed: Array) -> Array:
    """The sums of the weighted dissimilarity, and of the weight.

    The planes are two colours, as sums of `summed` pixels, and two saliencies.
    """
    colours = planes[:6] * (1 / summed)
    similarity, saliency = local_terms(colours[:3], colours[3:], planes[6, 1:-1, 1:-1], planes[7, 1:-1, 1:-1])
    weight = without_padding(saliency + LEAST_WEIGHT, counts)
    return jnp.stack([((1 - similarity) * weight).sum(axis=1), weight.sum(axis=1)])
