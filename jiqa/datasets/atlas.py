"""Images of mixed sizes in one array, so that a device can cut crops from them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.datasets.store import ImageStore
from jiqa.support.progress import bar
from jiqa.support.records import Size

_WIDEST_IMAGES_ACROSS = 4  # so that a row of images leaves at most a quarter unused
_TILE_HEIGHT = 32  # and the next: how a TPU lays out bytes
_TILE_WIDTH = 128


class Atlas:
    """The images stand side by side in rows, the tallest first.

    The array is [height, 3 * width] of uint8; or for a TPU, if `tiled`, the same as [down, across, 32, 128].
    """

    def __init__(self, store: ImageStore, numbers: np.ndarray, *, tiled: bool = False) -> None:
        self._store = store
        self._numbers = numbers[np.argsort(-store.sizes[numbers, 0], kind="stable")].tolist()
        self._corners = np.zeros_like(store.sizes)
        atlas_width = _WIDEST_IMAGES_ACROSS * int(store.sizes[numbers, 1].max())
        top = bottom = 0
        left = atlas_width
        for number in self._numbers:
            height, width = store.sizes[number].tolist()
            if left + width > atlas_width:
                top = bottom
                bottom += height
                left = 0
            self._corners[number] = top, left
            left += width
        self._tiles = (math.ceil(bottom / _TILE_HEIGHT), math.ceil(3 * atlas_width / _TILE_WIDTH))
        self._flat_shape = (self._tiles[0] * _TILE_HEIGHT, self._tiles[1] * _TILE_WIDTH)
        self.shape = (*self._tiles, _TILE_HEIGHT, _TILE_WIDTH) if tiled else self._flat_shape

    def locate(self, numbers: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Corners within these images, as corners within the atlas."""
        return np.asarray(self._corners[numbers] + corners)

    def pixels(self) -> np.ndarray:
        atlas = np.zeros(self._flat_shape, np.uint8)
        progress = bar(self._numbers, "Decoding", delay=1)
        for number, image in zip(progress, self._store.each(self._numbers), strict=True):
            top, left = self._corners[number].tolist()
            height, width, _ = image.shape
            atlas[top : top + height, 3 * left : 3 * (left + width)] = image.reshape(height, -1)
        if self.shape == self._flat_shape:
            return atlas
        return atlas.reshape(self._tiles[0], _TILE_HEIGHT, -1, _TILE_WIDTH).swapaxes(1, 2)


def cut_from_atlas(atlas: Array, corners: Array, size: Size) -> Array:
    """On the device: `[crops, 2] -> [crops, height, width, 3]`."""
    height, width = size
    cut = _cut_from_tiles if atlas.ndim == 4 else _cut_from_rows
    rows = jax.vmap(lambda corner: cut(atlas, corner[0], 3 * corner[1], (height, 3 * width)))(corners)
    return rows.reshape(-1, height, width, 3)


def _cut_from_rows(atlas: Array, top: Array, left: Array, size: Size) -> Array:
    return jax.lax.dynamic_slice(atlas, (top, left), size)


def _cut_from_tiles(atlas: Array, top: Array, left: Array, size: Size) -> Array:
    """Gathers the tiles that the crop touches, and picks its rows and columns by two products, which are exact.

    For a slice at any offset, a TPU's compiler would copy the whole atlas in every step, and loop over the crops.
    """
    height, width = size
    down = top // _TILE_HEIGHT + jnp.arange(math.ceil((height - 1) / _TILE_HEIGHT) + 1)
    across = left // _TILE_WIDTH + jnp.arange(math.ceil((width - 1) / _TILE_WIDTH) + 1)
    numbers = down[None] * atlas.shape[1] + across[:, None]
    tiles = atlas.reshape(-1, _TILE_HEIGHT, _TILE_WIDTH).at[numbers].get(mode="clip")
    strips = tiles.reshape(len(across), -1, _TILE_WIDTH).astype(jnp.bfloat16)
    rows = jax.nn.one_hot(top % _TILE_HEIGHT + jnp.arange(height), strips.shape[1], dtype=jnp.bfloat16)
    columns = jax.nn.one_hot(left % _TILE_WIDTH + jnp.arange(width), len(across) * _TILE_WIDTH, dtype=jnp.bfloat16)
    strips = jnp.einsum("hr,srw->shw", rows, strips)
    return jnp.einsum("shw,csw->hc", strips, columns.reshape(width, -1, _TILE_WIDTH)).astype(jnp.uint8)
