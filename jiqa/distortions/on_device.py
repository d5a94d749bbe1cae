"""The distortions that a training step applies to crops itself, which spares the host."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jiqa.distortions.distortion import Distortion
from jiqa.ops.platforms import by_platform


def apply_pointwise(
    distortions: Sequence[Distortion], images: Array, kinds: Array, levels: Array, keys: Array
) -> Array:
    """Distort those of `images` [n, h, w, 3] whose distortion is pointwise; the host has done the others.

    `kinds`, `levels` and `keys` have an entry for each image. A kind is an index into `distortions`.
    """
    pointwise = [distortion for distortion in distortions if distortion.kind == "pointwise"]
    branches = jnp.array([pointwise.index(d) + 1 if d in pointwise else 0 for d in distortions])[kinds]
    operations = [lambda image, *_: image, *(distortion.__call__ for distortion in pointwise)]

    def distort(branch: Array, image: Array, key: Array, level: Array) -> Array:
        return jax.lax.switch(branch, operations, image, key, level)

    def in_turn(*arrays: Array) -> Array:
        return jax.lax.map(lambda one: distort(*one), arrays)

    # An accelerator works out every branch for every image in one pass, where a loop would stall it at each image.
    return by_platform(branches, images, keys, levels, cpu=in_turn, plain=jax.vmap(distort))
