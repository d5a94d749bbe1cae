"""Synthetic damage to a tile, and the share of its quality that this costs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jiqa.distortions import Distortion

_CODEC_GRID = 16
_GMSD_OF_NO_QUALITY = 0.133
_BESIDE_BLUR = 0.7  # at full weight, noise and compression pull the fit away from the ratings


class Damage(NamedTuple):
    """What a distortion has done to one tile."""

    tile: int
    level: tuple[str, int]  # the distortion's name, and its level
    gmsd: float


def damaged(crop: np.ndarray, distortion: Distortion, level: int, rng: np.random.Generator) -> np.ndarray:
    top, left = rng.integers(_CODEC_GRID, size=2)  # a crop meets a codec's blocks at any offset
    shifted = np.pad(crop, ((top, 0), (left, 0), (0, 0)), "symmetric")
    return distortion(shifted, rng, level)[top:, left:]


def severities(damages: Sequence[Damage]) -> np.ndarray:
    """The share of its quality that each tile has lost, which passes 1 under the severest blur.

    The mean GMSD at a tile's level rises with the level whatever the content. The root makes mild damage count.
    """
    means = {level: np.mean([d.gmsd for d in damages if d.level == level]) for level in {d.level for d in damages}}
    deviations = np.array([(damage.gmsd + means[damage.level]) / 2 for damage in damages])
    weights = np.array([1 if "blur" in damage.level[0] else _BESIDE_BLUR for damage in damages])
    return np.asarray(weights * np.sqrt(deviations / _GMSD_OF_NO_QUALITY))
