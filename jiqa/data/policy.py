"""Which parts of an image a model looks at to score it. A saved model's score is defined by this."""

from typing import Literal

import numpy as np
from PIL import Image

from jiqa.records import Count, Natural, Record, Size, check_size


class CropPolicy(Record, frozen=True):
    """`r2` takes a number of `crops`, and `grid` one every `stride` pixels, at the image's own resolution.

    `whole` takes the image in one piece, resized to `size` if that is given.
    """

    crops: Count = 30
    placement: Literal["r2", "grid", "whole"] = "r2"
    stride: Natural = 0  # 0 is the crop's side
    size: Size = ()

    def __post_init__(self) -> None:
        check_size(self.size)
        if self.size and self.placement != "whole":
            raise ValueError("only the placement 'whole' takes a size")

    def windows(self, height: int, width: int, side: int) -> np.ndarray:
        """[count, 4] of top, left, height and width."""
        if self.placement == "whole":
            return np.array([[0, 0, height, width]])
        if self.placement == "grid":
            corners = grid_corners(height, width, side, self.stride or side)
        else:  # the R2 sequence: spread like random draws, and the same everywhere
            plastic = 1.324717957244746
            fractions = (0.5 + np.outer(np.arange(self.crops), [1 / plastic, 1 / plastic**2])) % 1
            corners = (fractions * [height - side + 1, width - side + 1]).astype(int)
        return np.hstack([corners, np.full_like(corners, side)])


def grid_corners(height: int, width: int, side: int, stride: int) -> np.ndarray:
    """[count, 2] of top and left, in reading order. What is left over at the right and the bottom is not used."""
    return np.mgrid[: height - side + 1 : stride, : width - side + 1 : stride].reshape(2, -1).T


def resized(pixels: np.ndarray, size: Size) -> np.ndarray:
    """Bilinear and antialiased, as `jax.image.resize` is. uint8 stays uint8."""
    if not size or pixels.shape[:2] == size:
        return pixels

    def resize(plane: np.ndarray) -> np.ndarray:
        return np.asarray(Image.fromarray(plane).resize((size[1], size[0]), Image.Resampling.BILINEAR))

    return resize(pixels) if pixels.dtype == np.uint8 else np.stack([resize(pixels[..., i]) for i in range(3)], axis=-1)
