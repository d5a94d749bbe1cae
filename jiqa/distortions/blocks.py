"""Damage to squares at random places."""

import numpy as np

from jiqa.distortions.distortion import Pixels, Randomness, array_module, uniform


def _squares(pixels: Pixels, key: Randomness, count: int, side: int, margin: int = 0) -> Pixels:
    """A mask `[height, width, 1]` of squares that keep `margin` from the bottom and the right."""
    xp, draws = array_module(pixels), uniform(key, (2, count, 1))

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
