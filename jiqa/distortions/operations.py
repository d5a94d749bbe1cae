"""The operations that the recipes grade: blur, compression, tone and colour, noise, and damaged blocks.

Compression is by the real codecs, libjpeg and OpenJPEG, through Pillow. Variances refer to intensities in 0-1.
"""

import io
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

from jiqa.distortions.distortion import Pixels, Randomness, array_module

# BT.601 in studio range.
_YCBCR = np.array([[65.481, 128.553, 24.966], [-37.797, -74.203, 112], [112, -93.786, -18.214]]) / 255
_YCBCR_OFFSET = np.array([[[16, 128, 128]]], np.float32)
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
_BLOCK = 8


def _gaussian(pixels: Pixels, side: int, sigma: float) -> Pixels:
    """Filter with a unit-sum side x side Gaussian, mirroring the border with its edge pixel repeated.

    That border makes the filter diagonal in the cosine transform, so 199 taps cost no more than 7.
    """
    offsets = np.arange(side) - side // 2
    taps = np.exp(-0.5 * (offsets / sigma) ** 2)
    rows, columns = (
        (np.cos(np.pi / size * np.outer(np.arange(size), offsets)) @ taps / taps.sum()).astype(np.float32)
        for size in pixels.shape[:2]
    )
    fft = _fft_module(pixels)
    spectrum = fft.dctn(pixels, axes=(0, 1), norm="ortho")
    return fft.idctn(spectrum * np.outer(rows, columns)[..., None], axes=(0, 1), norm="ortho")


def blur(pixels: Pixels, _: Randomness, side: int) -> Pixels:
    return _gaussian(pixels, side, side / 6)


def _round_trip(pixels: Pixels, codec: str, **options: Any) -> Pixels:
    encoded = io.BytesIO()
    Image.fromarray(pixels.astype(np.uint8)).save(encoded, codec, **options)
    return np.asarray(Image.open(encoded), np.float32)


def jpeg(pixels: Pixels, _: Randomness, quality: int) -> Pixels:
    return _round_trip(pixels, "JPEG", quality=max(quality, 1), subsampling="4:2:0")


def jpeg2000(pixels: Pixels, _: Randomness, bits_per_pixel: float) -> Pixels:
    # A bare codestream, since at the lowest rates a JP2 header would take most of the bytes.
    return _round_trip(pixels, "JPEG2000", quality_layers=[24 / bits_per_pixel], irreversible=True, mct=1, no_jp2=True)


def to_ycbcr(pixels: Pixels) -> Pixels:
    return _transform(pixels, _YCBCR) + _YCBCR_OFFSET


def from_ycbcr(pixels: Pixels) -> Pixels:
    return _transform(pixels - _YCBCR_OFFSET, np.linalg.inv(_YCBCR))


def mean_shift(pixels: Pixels, _: Randomness, shift: float) -> Pixels:
    return pixels + shift


def contrast(pixels: Pixels, _: Randomness, gain: float) -> Pixels:
    return pixels * gain


def saturation(pixels: Pixels, _: Randomness, factor: float) -> Pixels:
    """Scaling Cb and Cr about their neutral value is the same as scaling each pixel about its luma."""
    luma = _transform(pixels, np.array([[0.299, 0.587, 0.114]]))
    return luma + factor * (pixels - luma)


def chromatic_aberration(pixels: Pixels, _: Randomness, shift: int) -> Pixels:
    """Red moves right by `shift`, and blue by half of it."""
    columns = np.arange(pixels.shape[1])
    sources = (np.where(columns < step, columns, columns - step) for step in (shift, 0, shift // 2))
    moved = [pixels[:, source, channel] for channel, source in enumerate(sources)]
    return _gaussian(array_module(pixels).stack(moved, axis=-1), 3, sigma=0.5)


def quantization(pixels: Pixels, _: Randomness, count: int) -> Pixels:
    """Values rise to the next of `count` Otsu thresholds; those under the first become 0, and over the last 255."""
    xp = array_module(pixels)
    thresholds = otsu_thresholds(pixels, count)
    values = xp.concatenate([xp.array([0]), thresholds[1:], xp.array([255])]).astype(np.float32)
    return values[xp.searchsorted(thresholds, xp.arange(256))][pixels.astype(np.int32)]


def otsu_thresholds(pixels: Pixels, count: int) -> Pixels:
    """Those of most variance between classes, by dynamic programming; there are too many sets of nine to try."""
    xp = array_module(pixels)
    shares = xp.histogram(pixels, 256, (-0.5, 255.5))[0] / pixels.size
    weight, moment = (xp.pad(xp.cumsum(x), (1, 0)) for x in (shares, shares * (xp.arange(256) - pixels.mean())))
    # gain[a, b] is that of one class with the values a to b - 1.
    gain = (moment[None] - moment[:, None]) ** 2 / xp.maximum(weight[None] - weight[:, None], 1e-7)
    gain = xp.where(np.triu(np.ones((257, 257), bool), 1), gain, -np.inf)
    best, starts = gain[0], []
    for _ in range(count):
        starts.append((best[:, None] + gain).argmax(axis=0))
        best = (best[:, None] + gain).max(axis=0)
    ends = [256]
    for start in reversed(starts):
        ends.append(start[ends[-1]])
    return xp.stack(ends[:0:-1]) - 1


def dither(pixels: Pixels, _: Randomness, colours: int) -> Pixels:
    """Floyd-Steinberg, on a median-cut palette that k-means has moved toward the least variance."""
    image = Image.fromarray(pixels.astype(np.uint8))
    sample = image.resize((min(image.width, 128), min(image.height, 128)), Image.Resampling.NEAREST)
    palette = sample.quantize(colours, Image.Quantize.MEDIANCUT, kmeans=sample.width * sample.height // 100 + 1)
    return np.asarray(image.quantize(palette=palette, dither=Image.Dither.FLOYDSTEINBERG).convert("RGB"), np.float32)


def white_noise(pixels: Pixels, key: Randomness, variance: float) -> Pixels:
    return pixels + 255 * variance**0.5 * _normal(key, pixels.shape)


def colour_noise(pixels: Pixels, key: Randomness, variance: float) -> Pixels:
    return from_ycbcr(white_noise(to_ycbcr(pixels), key, variance).clip(0, 255))


def high_frequency_noise(pixels: Pixels, key: Randomness, variance: float) -> Pixels:
    noise = 255 * variance**0.5 * _normal(key, pixels.shape)
    return pixels + noise - _gaussian(noise, 7, sigma=1.0)


def impulse_noise(pixels: Pixels, key: Randomness, density: float) -> Pixels:
    draws, where = _uniform(key, pixels.shape), array_module(pixels).where
    return where(draws < density / 2, 0, where(draws < density, 255, pixels))


def multiplicative_noise(pixels: Pixels, key: Randomness, deviation: float) -> Pixels:
    return pixels * (1 + deviation * _normal(key, pixels.shape))


def denoising(pixels: Pixels, key: Randomness, variance: float) -> Pixels:
    """Noise of this variance and a further 25 levels of it, then a denoiser that is told of both."""
    first, second = _normal(key, (2, *pixels.shape))
    noisy = (pixels + 255 * variance**0.5 * first).clip(0, 255) + 25 * second
    return _denoise(noisy, (255**2 * variance + 25**2) ** 0.5)


def _denoise(pixels: Pixels, deviation: float) -> Pixels:
    """In place of BM3D, whose licence forbids commercial use: hard thresholds on the DCT of overlapping blocks."""
    xp, fft = array_module(pixels), _fft_module(pixels)
    height, width, _ = pixels.shape
    rows, columns = (-(-size // _BLOCK) + 1 for size in (height, width))
    margins = [(_BLOCK, (count + 1) * _BLOCK - size) for count, size in ((rows, height), (columns, width))]
    padded = xp.pad(_transform(pixels, _OPPONENT), [*margins, (0, 0)], "symmetric")
    is_mean = np.add.outer(range(_BLOCK), range(_BLOCK))[None, :, None, :, None] == 0
    estimates = []
    for top, left in product(range(0, _BLOCK, 2), repeat=2):
        blocks = padded[top : top + rows * _BLOCK, left : left + columns * _BLOCK]
        spectrum = fft.dctn(blocks.reshape(rows, _BLOCK, columns, _BLOCK, 3), axes=(1, 3), norm="ortho")
        kept = fft.idctn(spectrum * ((abs(spectrum) > 2.7 * deviation) | is_mean), axes=(1, 3), norm="ortho")
        estimates.append(kept.reshape(blocks.shape)[_BLOCK - top :, _BLOCK - left :][:height, :width])
    return _transform(sum(estimates) / len(estimates), _OPPONENT.T)


def _squares(pixels: Pixels, key: Randomness, count: int, side: int, margin: int = 0) -> Pixels:
    """A mask `[height, width, 1]` of squares that keep `margin` from the bottom and the right."""
    xp, draws = array_module(pixels), _uniform(key, (2, count, 1))

    def covered(size: int, draw: Pixels) -> Pixels:
        offset = xp.arange(size)[None] - xp.floor(draw * max(size - side - margin + 1, 1))
        return ((offset >= 0) & (offset < side)).astype(np.float32)

    return (covered(pixels.shape[0], draws[0]).T @ covered(pixels.shape[1], draws[1]) > 0)[..., None]


def pattern_noise(pixels: Pixels, key: Randomness, count: int) -> Pixels:
    """Squares of 15 take the content from 5 pixels lower and 5 to the right."""
    xp = array_module(pixels)
    return xp.where(_squares(pixels, key, count, 15, margin=5), xp.roll(pixels, (-5, -5), axis=(0, 1)), pixels)


def painted_blocks(pixels: Pixels, key: Randomness, strength: tuple[int, int]) -> Pixels:
    """Squares of 32 take the image's mean colour, with an offset added to its red."""
    count, red_offset = strength
    colour = pixels.mean(axis=0, keepdims=True).mean(axis=1, keepdims=True) + np.array(
        [[[red_offset, 0, 0]]], np.float32
    )
    return array_module(pixels).where(_squares(pixels, key, count, 32), colour, pixels)


def _normal(key: Randomness, shape: tuple[int, ...]) -> Pixels:
    if isinstance(key, np.random.Generator):
        return key.standard_normal(shape, np.float32)
    return jax.random.normal(key, shape, jnp.float32)


def _uniform(key: Randomness, shape: tuple[int, ...]) -> Pixels:
    if isinstance(key, np.random.Generator):
        return key.random(shape, np.float32)
    return jax.random.uniform(key, shape, jnp.float32)


def _fft_module(pixels: Pixels) -> Any:
    import jax.scipy.fft  # slow to import, and not needed for scoring
    import scipy.fft

    return scipy.fft if isinstance(pixels, np.ndarray) else jax.scipy.fft


def _transform(pixels: Pixels, matrix: np.ndarray) -> Pixels:
    """A change of colour space, without a matrix product, whose precision accelerators would lower."""
    return sum(pixels[..., i, None] * column[None, None] for i, column in enumerate(matrix.T.astype(np.float32)))
