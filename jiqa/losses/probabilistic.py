"""PQR's loss: a score becomes a distribution over a few anchor scores."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jiqa.losses.arguments import full_precision, require_one_label_each


@jax.jit
def anchor_probabilities(labels: ArrayLike, anchors: ArrayLike, beta: ArrayLike = 64.0) -> Float[Array, "... anchors"]:
    """Each label's target: `[...], [m] -> [..., m]`. Labels and anchors lie in 0-1.

        q_m = softmax over m of -beta (y - c_m)²

    >>> [round(float(q), 3) for q in anchor_probabilities(0.5, jnp.array([0.1, 0.3, 0.5, 0.7, 0.9]))]
    [0.0, 0.067, 0.866, 0.067, 0.0]
    """
    labels, anchors = full_precision(labels), full_precision(anchors)
    if anchors.ndim != 1:
        raise ValueError(f"anchors must be one list of scores; got shape {anchors.shape}.")
    return jax.nn.softmax(-((labels[..., None] - jnp.expand_dims(anchors, range(labels.ndim))) ** 2) * beta)


@jax.jit
def anchor_cross_entropy(
    logits: ArrayLike, labels: ArrayLike, anchors: ArrayLike, beta: ArrayLike = 64.0
) -> Float[Array, "..."]:
    """The cross-entropy from `anchor_probabilities` to the softmax of `logits`: `[..., m], [...], [m] -> [...]`.

    >>> round(float(anchor_cross_entropy(jnp.zeros(2), 0.3, jnp.array([0.25, 0.75]))), 3)
    0.693
    """
    require_one_label_each(logits, labels)
    targets = anchor_probabilities(labels, anchors, beta)
    if targets.shape != jnp.shape(logits):
        raise ValueError(f"There are {targets.shape[-1]} anchors, and logits of shape {jnp.shape(logits)}.")
    return -jnp.sum(targets * jax.nn.log_softmax(full_precision(logits)), axis=-1)
