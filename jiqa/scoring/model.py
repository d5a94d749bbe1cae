"""A model: all that scoring needs, and nothing of how it was trained."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax.typing import DTypeLike

from jiqa.datasets.dataset import LabelScale, TrainingData
from jiqa.images.policy import CropPolicy
from jiqa.models import Network
from jiqa.models.architecture import Architecture, NetworkOptions
from jiqa.models.variables import Variables
from jiqa.scoring.batching import BatchedNetwork
from jiqa.scoring.readouts import Readout

_USUAL_SIZE = (500, 500)


@dataclass(frozen=True)
class Model:
    """A network with its weights, the crops that it looks at, and the way from its outputs to a score.

    Attributes:
        scale: The readout's scores that are reported as 0 and 100; None for a distance, which is left as it is.
        options: The attributes that the network is built with.
        training_data: What it has seen, so that a test can say so.
    """

    architecture: Architecture
    variables: Variables
    readout: Readout
    policy: CropPolicy
    scale: LabelScale | None
    options: NetworkOptions = field(default_factory=dict)
    training_data: TrainingData = field(default_factory=TrainingData)

    @property
    def crop(self) -> int:
        return self.architecture.crop

    def network(self, dtype: DTypeLike = jnp.float32) -> Network:
        return self.architecture.build(dtype, **self.options)

    def batched(self, dtype: DTypeLike = jnp.float32) -> BatchedNetwork:
        """The network on the devices, ready for any number of crops."""
        policy = self.policy
        usual_count = None if policy.placement == "grid" else len(policy.windows(*_USUAL_SIZE, self.crop))
        any_size = policy.placement == "whole" and not policy.size
        return BatchedNetwork(self.network(dtype), self.variables, usual_count, any_size=any_size)

    def reported(self, scores: Any) -> Any:
        """The readout's scores as users get them."""
        return 100 * self.scale.quality(scores) if self.scale else scores
