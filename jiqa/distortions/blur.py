"""Gaussian blur."""

import numpy as np

from jiqa.distortions.distortion import Pixels, Randomness, fft_module


def gaussian(pixels: Pixels, side: int, sigma: float) -> Pixels:
    """Filter with a unit-sum side x side Gaussian, mirroring the border with its edge pixel repeated.

    That border makes the filter diagonal in the cosine transform, so 199 taps cost no more than 7.
    """
    offsets = np.arange(side) - side // 2
    taps = np.exp(-0.5 * (offsets / sigma) ** 2)
    rows, columns = (
        (np.cos(np.pi / size * np.outer(np.arange(size), offsets)) @ taps / taps.sum()).astype(np.float32)
        for size in pixels.shape[:2]
    )
    fft = fft_module(pixels)
    spectrum = fft.dctn(pixels, axes=(0, 1), norm="ortho")
    return fft.idctn(spectrum * np.outer(rows, columns)[..., None], axes=(0, 1), norm="ortho")


def blur(pixels: Pixels, _: Randomness, side: int) -> Pixels:
    return gaussian(pixels, side, side / 6)
