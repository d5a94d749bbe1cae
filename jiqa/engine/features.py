"""A frozen network's features of crops. They are kept on disk, so that a repeat, a test or a resumed fit is quick."""

import contextlib
import hashlib
import io
import zipfile
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jiqa.engine.devices import local_mesh
from jiqa.engine.predict import in_chunks
from jiqa.files import cache_folder, write_whole
from jiqa.methods.method import Variables
from jiqa.models import Network
from jiqa.models.network import HEADS

_VERSION = 2  # to be raised when a network's features change
_USUAL_COUNT = 5


class FrozenFeatures:
    def __init__(self, network: Network, variables: Variables) -> None:
        self._network, self._variables = network, variables

    def __call__(self, crops: Sequence[np.ndarray]) -> np.ndarray:
        """[crops, width]. A damaged entry is made again, and a cache that cannot be written is done without."""
        file = cache_folder() / f"features-{_VERSION}" / self._identity / f"{_digest(crops)}.npz"
        with contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), file.open("rb") as kept:
            return np.asarray(np.load(kept)["features"])  # the archive has a checksum
        features: np.ndarray = self._compute(crops)
        np.savez(encoded := io.BytesIO(), features=features)
        with contextlib.suppress(OSError):
            write_whole(file, encoded.getvalue())
        return features

    @cached_property
    def _identity(self) -> str:
        body = {name: {k: v for k, v in layers.items() if k not in HEADS} for name, layers in self._variables.items()}
        return _digest([np.array([self._network.mean, self._network.std]), *jax.tree.leaves(body)])

    @cached_property
    def _compute(self) -> Any:
        def features(variables: Variables, crops: Any) -> Any:
            return self._network.apply(variables, crops, mutable="intermediates")[1]["intermediates"]["features"][0]

        return in_chunks(features, local_mesh(_USUAL_COUNT), _USUAL_COUNT)(self._variables)


def _digest(arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for array in map(np.ascontiguousarray, arrays):
        digest.update(f"{array.dtype} {array.shape}".encode())
        digest.update(array.data)
    return digest.hexdigest()[:32]
