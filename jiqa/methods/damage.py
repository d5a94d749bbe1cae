"""Synthetic damage to well-rated images, and what it costs them. jiqa's own recipe learns from it too."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.distortions import Distortion
from jiqa.metrics import gmsd

_CODEC_GRID = 16
_GMSD_OF_NO_QUALITY = 0.133
_KNEE = 0.1


class Damaged(NamedTuple):
    crop: np.ndarray
    gmsd: float  # from the crop as it was


def best_rated(quality: np.ndarray, share: float) -> Sequence[int]:
    """The numbers of that share of the images, and of one at least."""
    return sorted(range(len(quality)), key=lambda number: -quality[number])[: max(round(share * len(quality)), 1)]


def damaged(crop: np.ndarray, distortion: Distortion, level: int, rng: np.random.Generator) -> Damaged:
    top, left = rng.integers(_CODEC_GRID, size=2)  # a crop meets a codec's blocks at any offset
    shifted = np.pad(crop, ((top, 0), (left, 0), (0, 0)), "symmetric")
    result = distortion(shifted, rng, level)[top:, left:]
    return Damaged(result, float(gmsd(result, crop)))


def severity(own_gmsd: Any, typical_gmsd: Any) -> Any:
    """The share of its quality that a crop has lost, which passes 1 at the severest levels.

    The mean GMSD at the crop's level rises with the level whatever the content. The root makes mild damage count.
    """
    return np.sqrt((own_gmsd + typical_gmsd) / 2 / _GMSD_OF_NO_QUALITY)


def above_zero(quality: Array) -> Array:
    """Leaves all but the lowest values as they are, and bends those towards 0 with their order and a gradient kept."""
    return jnp.where(quality > _KNEE, quality, _KNEE**2 / (2 * _KNEE - jnp.minimum(quality, _KNEE)))
