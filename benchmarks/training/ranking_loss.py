"""The gradient of RankIQA's loss with one pass for each image, beside a Siamese pass for each pair.

Both run the same network through the same convolution, on blocks of so many levels.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness.timing import Options, Row, compare, compiled
from jiqa.losses import pairwise_hinge
from jiqa.models import Shallow

CASES = {f"{levels} levels": levels for levels in (2, 4, 6, 8, 16, 32, 64)}
_NETWORK, _CROP, _IMAGES, _MARGIN = Shallow(), 128, 48, 10.0


def all_pairs(variables: Any, images: jax.Array) -> jax.Array:
    scores: Any = _NETWORK.apply(variables, images)
    return pairwise_hinge(scores[..., 0], -jnp.indices(images.shape[:2])[1], _MARGIN).sum()


def siamese_gradient(variables: Any, images: jax.Array) -> Any:
    """Pairs go through in batches of about as many images as ours, so that both use the caches alike."""
    blocks, levels = images.shape[:2]
    pairs = np.array([(block, i, j) for block in range(blocks) for i in range(levels) for j in range(i + 1, levels)])
    at_once = max(size for size in range(1, blocks * levels // 2 + 1) if len(pairs) % size == 0)

    def loss(variables: Any, batch: jax.Array) -> jax.Array:
        scores: Any = _NETWORK.apply(variables, images[batch[:, :1], batch[:, 1:]])
        return jax.nn.relu(_MARGIN - (scores[:, 0] - scores[:, 1])).sum()

    def add(total: Any, batch: jax.Array) -> tuple[Any, None]:
        return optax.tree.add(total, jax.grad(loss)(variables, batch)), None

    return jax.lax.scan(add, optax.tree.zeros_like(variables), jnp.reshape(pairs, (-1, at_once, 3)))[0]


def run(case: str, options: Options) -> Iterator[Row]:
    shape = (max(_IMAGES // CASES[case], 1), CASES[case], _CROP, _CROP, 3)
    images = jnp.asarray(np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8))
    variables = jax.jit(_NETWORK.init)(jax.random.key(0), images[0, 0])
    ours, costs = compiled(jax.jit(jax.grad(all_pairs)), variables, images)
    theirs, _ = compiled(jax.jit(siamese_gradient), variables, images)
    runs = [partial(function, variables, images) for function in (ours, theirs)]
    first, second = (each() for each in runs)
    assert optax.tree.norm(optax.tree.sub(first, second)) < 0.02 * optax.tree.norm(second), "the gradients differ"
    for row in compare(runs[0], {"a Siamese pass": runs[1]}, options.rounds):
        yield {"case": case, "dtype": "float32", "note": f"the limit is {CASES[case] - 1}", **costs, **row}
