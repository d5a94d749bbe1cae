"""The parts of a sheet, `[n, 2016, 224, 3]`, as `jiqa.images.sheets` lays it out."""

from typing import Any

SIDE = 224
PATCH = 32
GRID = 14  # patches along each side of an image
VIEWS = 5  # the whole image, and four tiles at viewing size
SHEET_SIZE = (VIEWS * SIDE + GRID**2 * PATCH**2 // SIDE, SIDE)


def views_of(sheets: Any) -> Any:
    """[n, 5, 224, 224, 3]"""
    return sheets[:, : VIEWS * SIDE].reshape(-1, VIEWS, SIDE, SIDE, 3)


def thumbnails_of(sheets: Any) -> Any:
    """[n, 56, 56, 3]"""
    return sheets[:, :SIDE:4, ::4]


def patches_of(sheets: Any) -> Any:
    """[n, 2, 196, 32, 32, 3]: the tiles at viewing size cut up, and then the patches at full size."""
    across = SIDE // PATCH
    viewed = sheets[:, SIDE : VIEWS * SIDE].reshape(-1, GRID**2 // across, PATCH, across, PATCH * 3).swapaxes(2, 3)
    scales = [part.reshape(-1, 1, GRID**2, PATCH, PATCH, 3) for part in (viewed, sheets[:, VIEWS * SIDE :])]
    return sheets.__array_namespace__().concat(scales, axis=1)
