"""VSI of whole images, as labels that need no people. Each is computed once, and kept on disk under its content."""

from collections.abc import Sequence

import numpy as np

from jiqa.datasets.dataset import Example
from jiqa.datasets.store import ImageStore, distorted
from jiqa.datasets.survey import content_hash, files_of
from jiqa.distortions import Distortion
from jiqa.metrics.tiled import in_tiles
from jiqa.metrics.vsi import VSI, vsi
from jiqa.support.cache import cached

_NAMESPACE = "vsi-1"  # its version is raised when VSI or a distortion changes its values


def vsi_of_pair(image: np.ndarray, reference: np.ndarray) -> float:
    """For the built-in data, whose images have one size and whose labels must not move by a rounding."""
    return float(
        cached(_NAMESPACE, [content_hash(image), content_hash(reference)], lambda: float(vsi(image, reference)))
    )


def vsi_of_stored(store: ImageStore, example: Example, image: int, reference: int) -> float:
    """VSI of an example whose files have these store numbers. They are decoded only if the value is not cached."""
    identity = [store.hashes[file] for file in files_of(example)]
    return float(cached(_NAMESPACE, identity, lambda: _in_tiles(store.pixels(image), store.pixels(reference))))


def vsi_of_levels(store: ImageStore, source: Example, recipe: Sequence[Distortion], numbers: np.ndarray) -> list[float]:
    """VSI of each distortion's levels from 1. `numbers` is `[distortions, levels]`, and includes level 0."""
    pristine = store.pixels(numbers[0, 0])
    cases = [(kind, level) for kind in range(len(recipe)) for level in range(1, numbers.shape[1])]

    def whole(kind: int, level: int) -> np.ndarray:
        if recipe[kind].kind == "pointwise":  # the store holds none
            return distorted(pristine, recipe[kind], level, source.name)
        return store.pixels(numbers[kind, level])

    identity = [content_hash(pristine), source.name, [(d.name, d.strengths) for d in recipe]]  # the name seeds noise
    return list(cached(_NAMESPACE, identity, lambda: [_in_tiles(whole(*case), pristine) for case in cases]).tolist())


def _in_tiles(image: np.ndarray, reference: np.ndarray) -> float:
    return float(in_tiles(VSI(), image, reference))
