"""Each paper's network and loss in a plain optax loop, with none of jiqa's engine.

Usage: python examples/own_training_loop.py [rankiqa|rrlriqa|wadiqam|bspiqa|pqr]
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
import skimage.data
from jax import Array

from jiqa import losses, models

ANCHORS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
QUALITY = np.array([[0.9, 0.6, 0.3, 0.1]] * 2)  # two scenes at four levels of noise


def rankiqa(outputs: Array, key: Array) -> Array:
    return losses.pairwise_hinge(outputs[..., 0], QUALITY)


def rrlriqa(outputs: Array, key: Array) -> Array:
    return losses.listwise_reinforce(key, outputs[..., 0], QUALITY)


def wadiqam(outputs: Array, key: Array) -> Array:
    """Here an image has one patch; give it more along the new axis."""
    quality, weight = outputs[..., None, 0], outputs[..., None, 1]
    return losses.patch_absolute_error(quality, QUALITY, weight)


def bspiqa(outputs: Array, key: Array) -> Array:
    pairs, labels = outputs.reshape(-1, 2, 3), QUALITY.reshape(-1, 2)
    return ((pairs[..., 0] - labels) ** 2).sum(axis=-1) + losses.rank_cross_entropy(pairs[..., 1:], labels)


def pqr(outputs: Array, key: Array) -> Array:
    return losses.anchor_cross_entropy(outputs, QUALITY, ANCHORS)


METHODS: dict[str, tuple[models.Network, int, Callable[[Array, Array], Array]]] = {  # network, crop and loss
    "rankiqa": (models.Shallow(), 48, rankiqa),
    "rrlriqa": (models.ResNet18(), 16, rrlriqa),  # the paper's is ResNet50
    "wadiqam": (models.WaDIQaM(small=True, std=(1, 1, 1)), 32, wadiqam),
    "bspiqa": (models.BSPIQA(), 16, bspiqa),
    "pqr": (models.SCNN(outputs=len(ANCHORS)), 64, pqr),
}


def noisy_crops(side: int) -> np.ndarray:
    scenes = np.array([skimage.data.astronaut()[:side, :side], skimage.data.chelsea()[:side, :side]])[:, None] / 255
    noise = np.random.default_rng(0).standard_normal((*QUALITY.shape, side, side, 3))
    return np.clip(scenes + 0.3 * noise * (1 - QUALITY)[..., None, None, None], 0, 1).astype(np.float32)


def train(method: str, steps: int = 30) -> np.ndarray:
    """The network's outputs for its training crops, at the last step."""
    network, side, loss = METHODS[method]
    images, optimizer = noisy_crops(side), optax.adam(3e-4)

    def objective(params: Any, statistics: Any, key: Array) -> tuple[Array, Any]:
        dropout_key, loss_key = jax.random.split(key)
        variables: Any = {"params": params, **statistics}
        outputs, statistics = network.apply(
            variables, images, train=True, rngs={"dropout": dropout_key}, mutable=list(statistics)
        )
        return loss(outputs, loss_key).mean(), (statistics, outputs)

    @jax.jit
    def step(params: Any, statistics: Any, state: optax.OptState, key: Array) -> tuple[Any, ...]:
        gradient, (statistics, outputs) = jax.grad(objective, has_aux=True)(params, statistics, key)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, updates), statistics, state, outputs

    statistics = dict(jax.jit(network.init)(jax.random.key(0), images))
    params = statistics.pop("params")
    state = jax.jit(optimizer.init)(params)
    for key in jax.random.split(jax.random.key(1), steps):
        params, statistics, state, outputs = step(params, statistics, state, key)
    return np.asarray(outputs)


if __name__ == "__main__":
    learnt = train(sys.argv[1] if len(sys.argv) > 1 else "rankiqa")
    print("Outputs for one scene, from the mildest noise to the harshest:", learnt[0].round(2), sep="\n")
