"""The back ends that cut and resize an image, at the indices and sizes that a policy gives.

The policies are written once, for all of them: NumPy's for scores, JAX's for losses, and ONNX's for export, which is in
`jiqa.scoring.onnx_views`. There the sizes are values of the graph, so a policy computes with `xp` and never branches
on a size.
"""

from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

from jiqa import ops

Filter: TypeAlias = Literal["bilinear", "bicubic"]  # both are antialiased
_FEW_PIXELS = 2**18


class ViewBackend(Protocol):
    """Images are `[..., height, width, 3]`, and views are `[..., views, height, width, 3]`."""

    @property
    def xp(self) -> Any:
        """Has NumPy's `arange`, `minimum` and `maximum`, for indices and sizes."""

    def size(self, images: Any) -> tuple[Any, ...]: ...

    def resized(self, images: Any, size: Sequence[Any], kind: Filter) -> Any: ...

    def whole(self, images: Any) -> Any:
        """Each image as its only view."""

    def squares(self, images: Any, tops: Any, lefts: Any, side: int) -> Any:
        """A view at each corner. An image that is too small is continued by reflection."""

    def joined(self, parts: Sequence[Any]) -> Any:
        """The views of all parts."""

    def strip(self, parts: Sequence[Any], width: int) -> Any:
        """One image, of this width, that holds the pixels of all views in reading order."""


def reflected(starts: Any, side: int, size: Any, xp: Any = np) -> Any:
    """`[count, side]`: the places of squares along an axis that is continued by reflection."""
    places = (starts.reshape(-1, 1) + xp.arange(side)) % (2 * size)
    return xp.minimum(places, 2 * size - 1 - places)


def spread_corners(size: Sequence[Any], side: int, down: Any, across: Any, xp: Any = np) -> tuple[Any, Any]:
    """The tops and the lefts, in reading order, of squares in the middle of each cell of a grid."""

    def starts(cell: Any, count: Any, length: Any) -> Any:
        middles = (2 * cell + 1) * length // (2 * count)
        return xp.maximum(xp.minimum(middles - side // 2, length - side), 0)

    cells = xp.arange(down * across)
    return starts(cells // across, down, size[0]), starts(cells % across, across, size[1])


def box_factor(size: Sequence[Any], new_size: Sequence[Any], xp: Any = np) -> Any:
    """The side of the boxes that are averaged before a bicubic filter. That saves most of the work, and is not seen."""
    return xp.maximum(xp.minimum(size[0] // new_size[0], size[1] // new_size[1]) // 2, 1)


def _gathered(images: Any, tops: np.ndarray, lefts: np.ndarray, side: int) -> Any:
    rows, columns = reflected(tops, side, images.shape[-3]), reflected(lefts, side, images.shape[-2])
    return images[..., rows[:, :, None], columns[:, None, :], :]


class _NumpyViews:
    """For one image, with Pillow's filters. uint8 stays uint8."""

    xp = np

    def size(self, images: np.ndarray) -> tuple[int, ...]:
        return images.shape[:2]

    def resized(self, images: np.ndarray, size: Sequence[int], kind: Filter = "bilinear") -> np.ndarray:
        height, width = map(int, size)
        if images.shape[:2] == (height, width):
            return images
        factor = int(box_factor(images.shape, size))

        def resize(plane: np.ndarray) -> np.ndarray:
            image = Image.fromarray(plane)
            if kind == "bilinear":
                # Across and then down. Left to itself, Pillow picks the order by the shape, and each pass rounds.
                image = image.resize((width, image.height), Image.Resampling.BILINEAR)
            elif factor > 1:
                image = image.reduce(factor, (0, 0, image.width // factor * factor, image.height // factor * factor))
            return np.asarray(image.resize((width, height), Image.Resampling[kind.upper()]))

        if images.dtype == np.uint8:
            return resize(images)
        floats = np.stack([resize(images[..., band]) for band in range(3)], axis=-1)
        return floats.clip(0, 1) if kind == "bicubic" else floats

    def whole(self, images: np.ndarray) -> np.ndarray:
        return images[None]

    def squares(self, images: np.ndarray, tops: np.ndarray, lefts: np.ndarray, side: int) -> Any:
        """A copy, which lets a large image go; or a list of slices, where they overlap and so are the larger."""
        height, width, _ = images.shape
        if min(height, width) < side:
            return _gathered(images, tops, lefts, side)
        windows = np.lib.stride_tricks.sliding_window_view(images, (side, side, 3))  # many times quicker than that
        if len(tops) * side**2 <= max(height * width, _FEW_PIXELS):
            return windows[tops, lefts, 0]
        return [windows[top, left, 0] for top, left in zip(tops.tolist(), lefts.tolist(), strict=True)]

    def joined(self, parts: Sequence[Any]) -> np.ndarray:
        return np.concatenate(parts)

    def strip(self, parts: Sequence[Any], width: int) -> np.ndarray:
        return np.concatenate([np.reshape(part, (-1, width, 3)) for part in parts])


class _JaxViews:
    """For traced images. What is resized or put together becomes float in 0-1."""

    xp = np

    def size(self, images: jax.Array) -> tuple[int, ...]:
        return images.shape[-3:-1]

    def resized(self, images: jax.Array, size: Sequence[int], kind: Filter = "bilinear") -> jax.Array:
        shape = (*images.shape[:-3], *map(int, size), images.shape[-1])
        floats = jax.image.resize(ops.to_unit_range(images), shape, kind)
        return floats.clip(0, 1) if kind == "bicubic" else floats

    def whole(self, images: jax.Array) -> jax.Array:
        return images[..., None, :, :, :]

    def squares(self, images: jax.Array, tops: np.ndarray, lefts: np.ndarray, side: int) -> Any:
        return _gathered(images, tops, lefts, side)

    def joined(self, parts: Sequence[jax.Array]) -> jax.Array:
        return jnp.concatenate([ops.to_unit_range(part) for part in parts], axis=-4)

    def strip(self, parts: Sequence[jax.Array], width: int) -> jax.Array:
        strips = [ops.to_unit_range(part).reshape(*part.shape[:-4], -1, width, 3) for part in parts]
        return jnp.concatenate(strips, axis=-3)


NUMPY_VIEWS = _NumpyViews()
JAX_VIEWS = _JaxViews()
