"""VSI of whole images, as labels that need no people. Each is computed once, and kept on disk under its content."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Sequence

import numpy as np

from jiqa.data.crops import Crops
from jiqa.data.dataset import Example
from jiqa.data.survey import content_hash
from jiqa.distortions import Distortion
from jiqa.files import cache_folder, write_whole
from jiqa.metrics import vsi

_VERSION = 1  # to be raised when VSI or a distortion changes its values


def vsi_of_pair(image: np.ndarray, reference: np.ndarray) -> float:
    return _kept([content_hash(image), content_hash(reference)], 1, lambda: [float(vsi(image, reference))])[0]


def vsi_of_levels(crops: Crops, source: Example, distortions: Sequence[Distortion]) -> dict[tuple[int, int], float]:
    """By the distortion's index and the level, from 1."""
    pristine = crops.whole_source(source)[:, :]
    cases = [(kind, level) for kind, d in enumerate(distortions) for level in range(1, len(d.strengths) + 1)]
    values = _kept(
        [content_hash(pristine), source.name, [(d.name, d.strengths) for d in distortions]],  # the name seeds the noise
        len(cases),
        lambda: [
            float(vsi(crops.whole_distorted(source, distortions[kind], level)[:, :], pristine)) for kind, level in cases
        ],
    )
    return dict(zip(cases, values, strict=True))


def _kept(identity: object, count: int, compute: Callable[[], list[float]]) -> list[float]:
    """A damaged entry is made again, and a cache that cannot be written is done without."""
    file = cache_folder() / f"vsi-{_VERSION}" / f"{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:32]}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        values = [float(value) for value in json.loads(file.read_bytes())]
        if len(values) == count and all(0 < value <= 1.001 for value in values):
            return values
    values = compute()
    with contextlib.suppress(OSError):
        write_whole(file, json.dumps(values))
    return values
