"""The distortions that a training step applies to crops itself, which spares the host."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jiqa.distortions.distortion import Distortion
from jiqa.ops.platforms import by_platform


def apply_pointwise(
    distortions: Sequence[Distortion], images: Array, kinds: Array, levels: Array, keys: Array
) -> Array:
    """Distort those of `images` [groups, n, h, w, 3] whose distortion is pointwise; the host has done the others.

    `kinds` and `levels` are [groups, n], where a kind is an index into `distortions`. `keys` has one for each group.
    """
    pointwise = [distortion for distortion in distortions if distortion.kind == "pointwise"]
    branches = jnp.array([pointwise.index(d) + 1 if d in pointwise else 0 for d in distortions])[kinds]
    image_keys = jax.vmap(partial(jax.random.split, num=images.shape[1]))(keys)
    operations = [lambda image, *_: image, *(distortion.__call__ for distortion in pointwise)]
    flat = (branches.ravel(), images.reshape(-1, *images.shape[2:]), image_keys.ravel(), levels.ravel())

    def distort(branch: Array, image: Array, key: Array, level: Array) -> Array:
        return jax.lax.switch(branch, operations, image, key, level)

    def in_turn(*arrays: Array) -> Array:
        return jax.lax.map(lambda one: distort(*one), arrays)

    # An accelerator works out every branch for every image in one pass, where a loop would stall it at each image.
    return by_platform(*flat, cpu=in_turn, plain=jax.vmap(distort)).reshape(images.shape)
