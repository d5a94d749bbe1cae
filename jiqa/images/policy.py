"""Which parts of an image a model looks at to score it. A saved model's score is defined by this."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from jiqa.images.sheets import sheet_of
from jiqa.images.views import NUMPY_VIEWS, ViewBackend, spread_corners
from jiqa.support.records import Count, Fraction, Natural, Record, Share, Size, check_size

_MOST_CROPS = 100_000
_PLASTIC = 1.324717957244746
_ORIGIN = np.zeros(1, int)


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

    def views(self, images: Any, side: int, backend: ViewBackend = NUMPY_VIEWS) -> Any:
        """What the network sees of an image, one for each of its `windows`."""
        if self.placement == "whole":
            return backend.whole(backend.resized(images, self.size, "bilinear") if self.size else images)
        if self.placement == "sheet":
            return backend.whole(sheet_of(images, backend))
        size = backend.size(images)
        crops = backend.squares(images, *self._corners(size, side, backend.xp), side)
        if not self.overview:
            return crops
        # Mirroring comes last, or a long, thin image would first grow to hundreds of times its size.
        squeezed = backend.resized(images, [backend.xp.minimum(length, side) for length in size], "bilinear")
        return backend.joined([crops, backend.squares(squeezed, _ORIGIN, _ORIGIN, side)])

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
        tops, lefts = self._corners((height, width), side)
        windows = np.full((len(tops), 4), side)
        windows[:, 0], windows[:, 1] = tops, lefts
        return np.vstack([windows, [0, 0, max(height, side), max(width, side)]]) if self.overview else windows

    def _corners(self, size: Sequence[Any], side: int, xp: Any = np) -> tuple[Any, Any]:
        """The tops and the lefts of the crops."""
        height, width = (xp.maximum(length, side) for length in size)
        if self.placement == "grid":
            return grid_corners(height, width, side, self.stride or side, xp)
        if self.placement == "tiles":
            most = math.isqrt(self.crops)
            down, across = (xp.minimum((length + side // 2) // side, most) for length in (height, width))
            return spread_corners((height, width), side, down, across, xp)
        of_height, of_width = _r2_fractions(self.crops)
        return (of_height * (height - side + 1)).astype(int), (of_width * (width - side + 1)).astype(int)


@functools.lru_cache(8)
def _r2_fractions(count: int) -> np.ndarray:
    """[2, count] of the free rows and columns. The R2 sequence spreads like random draws, and is fixed."""
    return (0.5 + np.outer([1 / _PLASTIC, 1 / _PLASTIC**2], np.arange(count))) % 1


def grid_corners(height: Any, width: Any, side: int, stride: int, xp: Any = np) -> tuple[Any, Any]:
    """The tops and the lefts, in reading order. What is left over at the right and the bottom is not used."""
    down, across = ((length - side) // stride + 1 for length in (height, width))
    cells = xp.arange(down * across)
    return cells // across * stride, cells % across * stride


def centre(image: np.ndarray, side: int) -> np.ndarray:
    """The middle of `image`, at most `side` each way, as a copy that lets the rest go."""
    top, left = (max(size - side, 0) // 2 for size in image.shape[:2])
    return image[top : top + side, left : left + side].copy()
