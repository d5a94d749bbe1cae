"""Noise, and what is left after removing it. Variances refer to intensities in 0-1."""

from itertools import product

import numpy as np

from jiqa.distortions.blur import gaussian
from jiqa.distortions.colour import from_ycbcr, to_ycbcr
from jiqa.distortions.distortion import Pixels, Randomness, array_module, fft_module, normal, transform, uniform

_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
_BLOCK = 8


def white_noise(pixels: Pixels, key: Randomness, variance: float) -> Pixels:
    return pixels + 255 * variance**0.5 * normal(key, pixels.shape)


def colour_noise(pixels: Pixels, key: Randomness, variance: float) -> Pixels:
    return from_ycbcr(white_noise(to_ycbcr(pixels), key, variance).clip(0, 255))


def high_frequency_noise(pixels: Pixels, key: Randomness, variance: float) -> Pixels:
    noise = 255 * variance**0.5 * normal(key, pixels.shape)
    return pixels + noise - gaussian(noise, 7, sigma=1.0)


def impulse_noise(pixels: Pixels, key: Randomness, density: float) -> Pixels:
    draws, where = uniform(key, pixels.shape), array_module(pixels).where
    return where(draws < density / 2, 0, where(draws < density, 255, pixels))


def multiplicative_noise(pixels: Pixels, key: Randomness, deviation: float) -> Pixels:
    return pixels * (1 + deviation * normal(key, pixels.shape))


def denoising(pixels: Pixels, key: Randomness, variance: float) -> Pixels:
    """Noise of this variance and a further 25 levels of it, then a denoiser that is told of both."""
    first, second = normal(key, (2, *pixels.shape))
    noisy = (pixels + 255 * variance**0.5 * first).clip(0, 255) + 25 * second
    return _denoise(noisy, (255**2 * variance + 25**2) ** 0.5)


def _denoise(pixels: Pixels, deviation: float) -> Pixels:
    """In place of BM3D, whose licence forbids commercial use: hard thresholds on the DCT of overlapping blocks."""
    xp, fft = array_module(pixels), fft_module(pixels)
    height, width, _ = pixels.shape
    rows, columns = (-(-size // _BLOCK) + 1 for size in (height, width))
    margins = [(_BLOCK, (count + 1) * _BLOCK - size) for count, size in ((rows, height), (columns, width))]
    padded = xp.pad(transform(pixels, _OPPONENT), [*margins, (0, 0)], "symmetric")
    is_mean = np.add.outer(range(_BLOCK), range(_BLOCK))[None, :, None, :, None] == 0
    estimates = []
    for top, left in product(range(0, _BLOCK, 2), repeat=2):
        blocks = padded[top : top + rows * _BLOCK, left : left + columns * _BLOCK]
        spectrum = fft.dctn(blocks.reshape(rows, _BLOCK, columns, _BLOCK, 3), axes=(1, 3), norm="ortho")
        kept = fft.idctn(spectrum * ((abs(spectrum) > 2.7 * deviation) | is_mean), axes=(1, 3), norm="ortho")
        estimates.append(kept.reshape(blocks.shape)[_BLOCK - top :, _BLOCK - left :][:height, :width])
    return transform(sum(estimates) / len(estimates), _OPPONENT.T)
