"""A frozen network's features of crops. They are kept on disk, so that a repeat, a test or a resumed fit is quick."""

import hashlib
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from jiqa.models import Network
from jiqa.models.network import HEADS, OUTPUT_LAYER
from jiqa.models.variables import Variables
from jiqa.scoring.batching import BatchedNetwork, CropList
from jiqa.scoring.queue import Pending, finished
from jiqa.support import cache

_NAMESPACE = "features-2"  # its version is raised when a network's features change
_USUAL_COUNT = 5


class FrozenFeatures:
    def __init__(self, network: Network, variables: Variables) -> None:
        self._network = network
        self._variables = variables

    def __call__(self, crops: CropList) -> Pending:
        """[crops, width]."""
        key = [self._identity, _digest(crops)]
        if (features := cache.lookup(_NAMESPACE, key)) is not None:
            return finished(features)
        return self._queue(crops).then(partial(cache.store, _NAMESPACE, key))

    def outputs(self, crops: CropList) -> Pending:
        """The network's outputs: its last layer applied to the features."""
        layer = self._variables["params"][OUTPUT_LAYER]
        width = len(layer["kernel"])  # a photo network's last features pass it by
        return self(crops).then(lambda x: np.hstack([x[:, :width] @ layer["kernel"] + layer["bias"], x[:, width:]]))

    @cached_property
    def _identity(self) -> str:
        body = {name: {k: v for k, v in layers.items() if k not in HEADS} for name, layers in self._variables.items()}
        return _digest([np.array([self._network.mean, self._network.std]), *jax.tree.leaves(body)])

    @cached_property
    def _queue(self) -> Callable[..., Pending]:
        return BatchedNetwork(self._network, self._variables, _USUAL_COUNT, forward=_features_of).queue()


def _features_of(network: Network, variables: Variables, crops: Any) -> Any:
    _, kept = network.apply(variables, crops, mutable="intermediates")
    return kept["intermediates"]["features"][0]


def _digest(arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for array in map(np.ascontiguousarray, arrays):
        digest.update(f"{array.dtype} {array.shape}".encode())
        digest.update(array.data)
    return digest.hexdigest()[:32]
