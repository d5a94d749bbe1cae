"""Changes of tone and colour."""

import numpy as np
from PIL import Image

from jiqa.distortions.blur import gaussian
from jiqa.distortions.distortion import Pixels, Randomness, array_module, transform

# BT.601 in studio range.
_YCBCR = np.array([[65.481, 128.553, 24.966], [-37.797, -74.203, 112], [112, -93.786, -18.214]]) / 255
_YCBCR_OFFSET = np.array([[[16, 128, 128]]], np.float32)


def to_ycbcr(pixels: Pixels) -> Pixels:
    return transform(pixels, _YCBCR) + _YCBCR_OFFSET


def from_ycbcr(pixels: Pixels) -> Pixels:
    return transform(pixels - _YCBCR_OFFSET, np.linalg.inv(_YCBCR))


def mean_shift(pixels: Pixels, _: Randomness, shift: float) -> Pixels:
    return pixels + shift


def contrast(pixels: Pixels, _: Randomness, gain: float) -> Pixels:
    return pixels * gain


def saturation(pixels: Pixels, _: Randomness, factor: float) -> Pixels:
    """Scaling Cb and Cr about their neutral value is the same as scaling each pixel about its luma."""
    luma = transform(pixels, np.array([[0.299, 0.587, 0.114]]))
    return luma + factor * (pixels - luma)


def chromatic_aberration(pixels: Pixels, _: Randomness, shift: int) -> Pixels:
    """Red moves right by `shift`, and blue by half of it."""
    columns = np.arange(pixels.shape[1])
    sources = (np.where(columns < step, columns, columns - step) for step in (shift, 0, shift // 2))
    moved = [pixels[:, source, channel] for channel, source in enumerate(sources)]
    return gaussian(array_module(pixels).stack(moved, axis=-1), 3, sigma=0.5)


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
