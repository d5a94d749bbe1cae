"""Where a learned model finds an image good or bad."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa import ops
from jiqa.images.views import NUMPY_VIEWS, spread_corners
from jiqa.models.faults import FaultFinder
from jiqa.models.photo import FINDER
from jiqa.models.sheet_parts import PATCH
from jiqa.scoring.backend import QualityMap
from jiqa.scoring.model import Model
from jiqa.support.faults import FAULTS, LOCAL_FAULTS

_MAP_PIXELS = 256 * 224**2  # that a map of windows looks at; in a larger image they thin out
_MAP_PATCHES = 1024  # in a call; a map takes four calls at most
_MAP_CELLS = 4 * _MAP_PATCHES
_MAP_REACH = 1.5  # the deviation, in cells, of the neighbourhood that a cell is judged with
_PRIOR_WEIGHT = 0.1  # of the whole image in each cell, beside a mean patch's 1


def window_map(model: Model, network: Callable[..., np.ndarray], pictures: list[np.ndarray]) -> QualityMap:
    """Each cell is the mean of the overlapping windows that cover it."""
    side = model.crop
    height, width = (max(size, side) for size in pictures[0].shape[:2])
    stride = max(side / 4, min(side, 16), side * math.sqrt(height * width / _MAP_PIXELS))
    tops, down = _covering(height, side, stride)
    lefts, across = _covering(width, side, stride)
    corners = np.repeat(tops, len(lefts)), np.tile(lefts, len(tops))
    outputs = network(*(NUMPY_VIEWS.squares(picture, *corners, side) for picture in pictures))

    def in_cells(values: Any) -> np.ndarray:
        return np.asarray(down @ np.asarray(values).reshape(len(tops), -1) @ across.T)

    weights = model.readout.weight(outputs)
    cell_weights = in_cells(weights)
    relative_weight = cell_weights / cell_weights.mean() if np.ptp(weights) else None
    quality = model.reported(in_cells(model.readout.score(outputs)))
    return QualityMap(quality, relative_weight, "quality", (0.0, 100.0))


def _covering(size: int, side: int, stride: float) -> tuple[list[int], np.ndarray]:
    """Along one axis: where the windows start, and [cells, windows] of each one's share in each cell."""
    starts = np.linspace(0, size - side, math.ceil((size - side) / stride) + 1).round().astype(int)
    cells = math.ceil(size / stride)
    distances = np.abs((np.arange(cells)[:, None] + 0.5) * size / cells - (starts + side / 2))
    covers = distances <= np.maximum(distances.min(axis=1, keepdims=True), side / 2)
    return starts.tolist(), covers / covers.sum(axis=1, keepdims=True)


def fault_map(model: Model, pixels: np.ndarray, score: float) -> QualityMap:
    """The score that the photograph would have if all of it had the faults of the patches around a cell."""
    from scipy.ndimage import gaussian_filter  # slow to import

    severities, log_weights = _in_cells(model, pixels)
    weights = np.exp(log_weights - log_weights.max(axis=(0, 1)))
    weights /= weights.mean(axis=(0, 1))
    overall = (weights * severities).mean(axis=(0, 1), keepdims=True)

    # A patch that can tell nothing, such as one of sky, takes after its neighbours and the whole.
    # The finder reads noise from the quietest patches, so its weights would hide a noisy region.
    trust = weights.copy()
    trust[..., FAULTS.index("noise")] = 1
    nearby = functools.partial(gaussian_filter, sigma=_MAP_REACH, axes=(0, 1))
    local = (nearby(trust * severities) + _PRIOR_WEIGHT * overall) / (nearby(trust) + _PRIOR_WEIGHT)
    relative = np.prod((1 - local) / (1 - overall).clip(1e-3), axis=-1)
    return QualityMap(score * relative, weights.mean(axis=-1), "quality", (0.0, 100.0))


def _in_cells(model: Model, pixels: np.ndarray) -> np.ndarray:
    """[2, rows, columns, local faults]: the severities and the log weights of a grid of patches at full size."""
    height, width, _ = pixels.shape
    stride = max(PATCH / 2, math.sqrt(height * width / _MAP_CELLS), max(height, width) / _MAP_CELLS)
    rows, columns = (max(int(side / stride), 1) for side in (height, width))
    patches = NUMPY_VIEWS.squares(pixels, *spread_corners((height, width), PATCH, rows, columns), PATCH)
    calls = np.resize(patches, (math.ceil(len(patches) / _MAP_PATCHES), _MAP_PATCHES, PATCH, PATCH, 3))
    params = model.variables["params"][FINDER]
    found = np.concatenate([_of_patches(params, call) for call in calls], axis=1)
    return np.float64(found[:, : len(patches)]).reshape(2, rows, columns, LOCAL_FAULTS)


@jax.jit
def _of_patches(params: Any, patches: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        found: Any = FaultFinder().apply({"params": params}, ops.to_unit_range(patches), method="of_patches")
    return jnp.stack([found.severities, found.log_weights])
