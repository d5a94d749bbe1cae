"""Which parts of an image a model looks at to score it. A saved model's score is defined by this."""

import math
from typing import Any, Literal

import numpy as np
from PIL import Image

from jiqa.images.sheets import sheet_of
from jiqa.support.records import Count, Fraction, Natural, Record, Share, Size, check_size

_MOST_CROPS = 100_000


class CropPolicy(Record, frozen=True):
    """`r2` takes a number of `crops`, and `grid` one every `stride` pixels, at the image's own resolution.

    `whole` takes the image in one piece, resized to `size` if that is given.

    `tiles` takes any size: it mirrors an image that is smaller than a crop, divides it into cells of about a crop, at
    most `crops` of them, and takes the middle of each. The whole image, squeezed into one more crop, then gives the
    share `overview` of the score.

    `sheet` takes any size too, and gives the one picture of `jiqa.images.sheets`. It is for the photo networks alone.

    Only the share `best` of the crops counts: those that score highest. A plain or out-of-focus part of a sound image
    looks damaged, and so says little of damage that is spread evenly.
    """

    crops: Count = 30
    placement: Literal["r2", "grid", "whole", "tiles", "sheet"] = "r2"
    stride: Natural = 0  # 0 is the crop's side
    size: Size = ()
    overview: Share = 0.0
    best: Fraction = 1.0

    def __post_init__(self) -> None:
        check_size(self.size)
        if max(self.crops, self.stride) > _MOST_CROPS:
            raise ValueError(f"crops and stride can be at most {_MOST_CROPS:,}")
        if self.size and self.placement != "whole":
            raise ValueError("only the placement 'whole' takes a size")
        if self.overview and self.placement != "tiles":
            raise ValueError("only the placement 'tiles' takes an overview")
        if self.overview and self.best < 1:
            raise ValueError("an overview has a fixed share of the score, so best must be 1")

    def smallest_side(self, side: int) -> int:
        return 1 if self.placement in {"tiles", "sheet"} else side

    def views(self, pixels: np.ndarray, side: int) -> list[np.ndarray]:
        """What the network sees of an image, one for each of its `windows`."""
        if self.placement == "whole":
            return [resized(pixels, self.size)]
        if self.placement == "sheet":
            return [sheet_of(pixels)]
        # Mirroring comes last, or a long, thin image would first grow to hundreds of times its size.
        height, width, _ = pixels.shape
        size = min(height, side), min(width, side)
        return [mirrored(resized(view, size), side) for view in cut(pixels, self.windows(height, width, side))]

    def shares(self, count: int) -> np.ndarray:
        """How much each of so many windows counts, relative to a crop."""
        shares = np.ones(count, np.float32)
        if self.overview:
            shares[-1] = (count - 1) * self.overview / (1 - self.overview)
        return shares

    def shares_of_best(self, scores: Any) -> Any:
        """`shares`, with 0 for a window that is not among the best, from `[..., windows]` of NumPy or JAX."""
        count = scores.shape[-1]
        shares = np.broadcast_to(self.shares(count), scores.shape)
        kept = max(math.floor(self.best * count + 0.5), 1)
        if kept >= count:
            return shares
        places = (-scores).argsort(axis=-1, stable=True).argsort(axis=-1)
        return (places < kept) * shares

    def windows(self, height: int, width: int, side: int) -> np.ndarray:
        """[count, 4] of top, left, height and width."""
        if self.placement in {"whole", "sheet"}:
            return np.array([[0, 0, height, width]])
        height, width = max(height, side), max(width, side)
        if self.placement == "grid":
            corners = grid_corners(height, width, side, self.stride or side)
        elif self.placement == "tiles":
            starts = [_tile_starts(size, side, math.isqrt(self.crops)) for size in (height, width)]
            corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, 2)
        else:
            corners = (self.fractions() * [height - side + 1, width - side + 1]).astype(int)
        windows = np.hstack([corners, np.full_like(corners, side)])
        return np.vstack([windows, [0, 0, height, width]]) if self.overview else windows

    def fractions(self) -> np.ndarray:
        """[crops, 2] of the free rows and columns. The R2 sequence spreads like random draws, and is fixed."""
        plastic = 1.324717957244746
        return (0.5 + np.outer(np.arange(self.crops), [1 / plastic, 1 / plastic**2])) % 1


def _tile_starts(size: int, side: int, most: int) -> np.ndarray:
    count = min((size + side // 2) // side, most)
    return ((2 * np.arange(count) + 1) * size // (2 * count) - side // 2).clip(0, size - side)


def cut(pixels: np.ndarray, windows: Any) -> list[np.ndarray]:
    return [
        pixels[top : top + height, left : left + width] for top, left, height, width in np.asarray(windows).tolist()
    ]


def cut_mirrored(pixels: np.ndarray, windows: Any, side: int) -> list[np.ndarray]:
    return [mirrored(crop, side) for crop in cut(pixels, windows)]


def mirrored(images: Any, side: int) -> Any:
    """[..., height, width, 3], of NumPy or JAX, continued by reflection until neither side is shorter than `side`."""
    if min(images.shape[-3:-1]) >= side:
        return images
    rows, columns = (np.pad(np.arange(size), (0, max(side - size, 0)), "symmetric") for size in images.shape[-3:-1])
    return images[..., rows[:, None], columns, :]


def grid_corners(height: int, width: int, side: int, stride: int) -> np.ndarray:
    """[count, 2] of top and left, in reading order. What is left over at the right and the bottom is not used."""
    return np.mgrid[: height - side + 1 : stride, : width - side + 1 : stride].reshape(2, -1).T


def resized(pixels: np.ndarray, size: Size) -> np.ndarray:
    """Bilinear and antialiased, as `jax.image.resize` is. uint8 stays uint8."""
    if not size or pixels.shape[:2] == size:
        return pixels

    def resize(plane: np.ndarray) -> np.ndarray:
        # Across and then down. Left to itself, Pillow picks the order by the shape, and each pass rounds.
        narrow = Image.fromarray(plane).resize((size[1], len(plane)), Image.Resampling.BILINEAR)
        return np.asarray(narrow.resize((size[1], size[0]), Image.Resampling.BILINEAR))

    return resize(pixels) if pixels.dtype == np.uint8 else np.stack([resize(pixels[..., i]) for i in range(3)], axis=-1)


def centre(image: np.ndarray, side: int) -> np.ndarray:
    """The middle of `image`, at most `side` each way, as a copy that lets the rest go."""
    top, left = (max(size - side, 0) // 2 for size in image.shape[:2])
    return image[top : top + side, left : left + side].copy()
