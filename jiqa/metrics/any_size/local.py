"""The metrics that only look through small windows: PSNR, SSIM, MS-SSIM and GMSD."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.metrics.any_size.pixels import FOR_SHORT_LOOPS, Planes, compared_planes, levels, runs_of
from jiqa.metrics.any_size.tiling import Tile, means_by_tiles, without_padding
from jiqa.metrics.gmsd import gradient_similarity
from jiqa.metrics.similarity import scale_factor
from jiqa.metrics.ssim import PADDINGS, SCALE_WEIGHTS, WINDOWS, Form, terms
from jiqa.ops.cpu.fusion import unfused_on_cpu
from jiqa.ops.filters import shifts, weighted_sum


def psnr(image: np.ndarray, reference: np.ndarray) -> float:
    """In NumPy, since it takes less time than a copy to a device."""
    squares = 0.0
    for x, y in zip(runs_of(image), runs_of(reference), strict=True):
        difference = np.subtract(levels(x), levels(y), dtype=np.float32)
        squares += float(np.einsum("ij,ij->", difference, difference))
    return 10 * math.log10(255**2 * image.size / squares) if squares else math.inf


def ssim(image: np.ndarray, reference: np.ndarray, round_grey: bool, **switches: Any) -> float:
    form = Form(**switches)
    factor = scale_factor(image[..., 0]) if form.downsample else 1
    bands = compared_planes([image, reference], round_grey, form.per_band, factor)
    if padding := PADDINGS[form.edges]:
        bands = [planes.padded(form.reach, padding) for planes in bands]
    return float(_ssim_means(bands, form.window, with_luminance=[True] * len(bands)).mean())


def ms_ssim(image: np.ndarray, reference: np.ndarray, round_grey: bool, weighted_sum: bool = False) -> float:
    scales = compared_planes([image, reference], round_grey)
    for _ in SCALE_WEIGHTS[1:]:
        scales.append(scales[-1].reduced(2, "symmetric"))
    by_scale = _ssim_means(scales, "gaussian", with_luminance=[scale is scales[-1] for scale in scales])
    if weighted_sum:
        return float(np.average(by_scale, weights=SCALE_WEIGHTS))
    return float(np.prod(np.maximum(by_scale, 0) ** SCALE_WEIGHTS))


def gmsd(image: np.ndarray, reference: np.ndarray, round_grey: bool) -> float:
    [halved] = compared_planes([image, reference], round_grey, factor=2, border="constant")
    padded = halved.padded(1, "constant")
    [mean], [mean_square] = means_by_tiles(lambda tile: _gmsd_sums(tile.planes, tile.counts), [padded.each], 3)
    count = halved.each[0].size
    return math.sqrt(max(mean_square - mean**2, 0) * count / (count - 1))


def _ssim_means(cases: Sequence[Planes], window: str, with_luminance: Sequence[bool]) -> np.ndarray:
    """For each case, the mean of l * cs, or else of cs."""

    def row_sums(tile: Tile) -> Array:
        return _ssim_sums(tile.planes, tile.counts, shares[tile.cases], luminance[tile.cases], window)

    shares = np.array([1 / case.summed for case in cases], np.float32)
    luminance = np.array(with_luminance)
    return means_by_tiles(row_sums, [case.each for case in cases], len(WINDOWS[window].taps))[0]


@partial(jax.jit, static_argnames="window", compiler_options=FOR_SHORT_LOOPS)
def _ssim_sums(planes: Array, counts: Array, shares: Array, with_luminance: Array, window: str) -> Array:
    """`shares` turns each row's sums into means."""
    x, y = (plane * shares[:, None] for plane in planes)
    luminance, structure = terms(x, y, window, _tile_moments)
    local = jnp.where(with_luminance[: len(counts), None], luminance * structure, structure)
    return without_padding(local, counts).sum(axis=1)[None]


def _tile_moments(plane: Array, taps: Sequence[float]) -> tuple[Array, Array]:
    """The local means of a plane and of its square, with only the pass down the columns written to memory."""

    def down(plane: Array) -> tuple[Array, Array]:
        seen = shifts(plane, len(taps), 0)
        return _symmetric_sum(taps, seen), _symmetric_sum(taps, [value**2 for value in seen])

    mean, square = (_symmetric_sum(taps, shifts(part, len(taps), 1)) for part in unfused_on_cpu(down, plane))
    return mean, square


def _symmetric_sum(taps: Sequence[float], seen: Sequence[Array]) -> Array:
    """The values that share a tap are added first."""
    middle = len(taps) // 2
    pairs = [seen[place] + seen[-1 - place] for place in range(middle)]
    return weighted_sum(taps[: middle + 1], [*pairs, seen[middle]])


@partial(jax.jit, compiler_options=FOR_SHORT_LOOPS)
def _gmsd_sums(planes: Array, counts: Array) -> Array:
    """The sums of the dissimilarity, and of its square. The planes hold sums of 2x2 pixels."""
    dissimilarity = without_padding(1 - gradient_similarity(planes[0] / 4, planes[1] / 4), counts)
    return jnp.stack([dissimilarity.sum(axis=1), (dissimilarity**2).sum(axis=1)])
