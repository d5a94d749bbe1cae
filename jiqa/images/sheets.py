"""What the photo models see of an image of any size: one sheet of nine square views, one below the other.

The first view is the whole image. The next four are tiles of it at viewing size. The last four hold 14x14 small
patches at its own resolution, in reading order.
"""

from typing import Any

import numpy as np

from jiqa.images.views import NUMPY_VIEWS, ViewBackend, spread_corners
from jiqa.models.sheet_parts import GRID, PATCH, SIDE

VIEWING_SIDE = 500  # the shorter side at which people rated LIVE In the Wild


def sheet_of(images: Any, backend: ViewBackend = NUMPY_VIEWS) -> Any:
    """`[..., height, width, 3] -> [..., 2016, 224, 3]`"""

    def spread(pictures: Any, side: int, count: int) -> Any:
        corners = spread_corners(backend.size(pictures), side, count, count, backend.xp)
        return backend.squares(pictures, *corners, side)

    height, width = backend.size(images)
    viewed = backend.resized(images, viewing_size(height, width, backend.xp), "bicubic")
    overview = backend.whole(backend.resized(viewed, (SIDE, SIDE), "bicubic"))
    return backend.strip([overview, spread(viewed, SIDE, 2), spread(images, PATCH, GRID)], SIDE)


def viewing_size(height: Any, width: Any, xp: Any = np) -> tuple[Any, ...]:
    """A smaller image is not enlarged."""
    shorter = xp.maximum(xp.minimum(height, width), VIEWING_SIDE)
    return tuple((side * VIEWING_SIDE + shorter // 2) // shorter for side in (height, width))
