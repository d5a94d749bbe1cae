"""A new method. To use it, copy this file into jiqa/methods/, and name it in a config as `get_config` does.

The network gives a score and its own uncertainty, and the crops that it is sure of count the most.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jiqa.data.dataset import Example
from jiqa.methods.material import Material
from jiqa.methods.method import Batch, Forward, Method
from jiqa.models import Network
from jiqa.models.architecture import Architecture


class Uncertain(Method, frozen=True, tag="uncertain.laplace"):
    batch: int = 16  # each field is a config key

    def network(self, architecture: Architecture, dtype: DTypeLike) -> Network:
        return architecture.build(dtype, outputs=2)  # the score, and the log of its spread

    def items_per_step(self) -> int:
        return self.batch

    def draw(self, material: Material, group: Example, rng: np.random.Generator) -> Batch:
        return {"images": material.crops.of(group, rng), "target": material.quality([group])[0]}

    def loss(self, forward: Forward, batch: Batch, keys: Array) -> dict[str, Array]:
        score, log_spread = jnp.unstack(forward(batch["images"]), axis=-1)
        return {"loss": jnp.abs(score - batch["target"]) * jnp.exp(-log_spread) + log_spread}

    def weight(self, outputs: Array) -> Array:
        return jnp.exp(-outputs[..., 1])


METHODS = (Uncertain,)


def get_config() -> dict[str, Any]:
    stage = {"method": {"name": "uncertain.laplace"}, "steps": 300, "optimizer": {"name": "adam", "rate": 1e-3}}
    return {"network": {"name": "shallow", "weights": "random", "crop": 48}, "stages": ["train"], "train": stage}
