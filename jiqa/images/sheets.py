"""What the photo models see of an image of any size: one sheet of nine square views, one below the other.

The first view is the whole image. The next four are tiles of it at viewing size. The last four hold 14x14 small
patches at its own resolution, in reading order.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image

from jiqa.models.sheet_parts import GRID, PATCH, SIDE
from jiqa.support.records import Size

VIEWING_SIDE = 500  # the shorter side at which people rated LIVE In the Wild


def sheet_of(images: Any, resize: Callable[[Any, Size], Any] | None = None) -> Any:
    """`[..., height, width, 3] -> [..., 2016, 224, 3]`. Without `resize`, it takes one NumPy image."""
    resize = resize or _resized
    height, width = images.shape[-3:-1]
    viewed = resize(images, viewing_size(height, width))
    overview = resize(viewed, (SIDE, SIDE))
    tiles = spread_squares(viewed, SIDE, 2, 2)
    patches = spread_squares(images, PATCH, GRID, GRID)
    parts = [part.reshape(*images.shape[:-3], -1, SIDE, 3) for part in (overview, tiles, patches)]
    return overview.__array_namespace__().concat(parts, axis=-3)


def viewing_size(height: int, width: int) -> Size:
    """A smaller image is not enlarged."""
    shorter = max(min(height, width), VIEWING_SIDE)
    return tuple((side * VIEWING_SIDE + shorter // 2) // shorter for side in (height, width))


def box_factor(size: Size, new_size: Size) -> int:
    """The side of the boxes that are averaged first, which saves most of the work and is not seen in the result."""
    return max(min(size[0] // new_size[0], size[1] // new_size[1]) // 2, 1)


def spread_squares(images: Any, side: int, down: int, across: int) -> Any:
    """[..., down, across, side, side, 3]: the middle of each cell of a grid."""
    rows = _places(images.shape[-3], side, down)
    columns = _places(images.shape[-2], side, across)
    if isinstance(images, np.ndarray) and min(images.shape[-3:-1]) >= side:  # slices are many times quicker
        windows = np.lib.stride_tricks.sliding_window_view(images, (side, side, 3), axis=(-3, -2, -1))
        return windows[..., rows[:, :1], columns[:, 0], 0, :, :, :]
    return images[..., rows[:, None, :, None], columns[None, :, None, :], :]


def starts(size: int, side: int, count: int) -> np.ndarray:
    middles = (2 * np.arange(count) + 1) * size // (2 * count)
    return (middles - side // 2).clip(0, max(size - side, 0))


def _places(size: int, side: int, count: int) -> np.ndarray:
    """[count, side]. An image that is too small is continued by reflection."""
    places = (starts(size, side, count)[:, None] + np.arange(side)) % (2 * size)
    return np.minimum(places, 2 * size - 1 - places)


def _resized(pixels: np.ndarray, size: Size) -> np.ndarray:
    if pixels.shape[:2] == size:
        return pixels
    factor = box_factor(pixels.shape[:2], size)
    whole_boxes = (0, 0, pixels.shape[1] // factor * factor, pixels.shape[0] // factor * factor)

    def resize(plane: np.ndarray) -> np.ndarray:
        image = Image.fromarray(plane)
        if factor > 1:
            image = image.reduce(factor, whole_boxes)
        return np.asarray(image.resize((size[1], size[0]), Image.Resampling.BICUBIC))

    if pixels.dtype == np.uint8:
        return resize(pixels)
    return np.stack([resize(pixels[..., band]) for band in range(3)], axis=-1).clip(0, 1)
