"""Noise. Variances refer to intensities in 0-1."""

from jiqa.distortions.distortion import Pixels, Randomness, normal


def white_noise(pixels: Pixels, key: Randomness, variance: float) -> Pixels:
    return pixels + 255 * variance**0.5 * normal(key, pixels.shape)
