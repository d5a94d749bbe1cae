"""Losses on each image's rating: DIQaM's and WaDIQaM's from its patches, and PQR's over a few anchor scores."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jiqa.losses.arguments import full_precision, require_one_label_each, require_one_shape
from jiqa.ops.checks import are_concrete
from jiqa.support.errors import InputError


@jax.jit
def patch_absolute_error(scores: ArrayLike, labels: ArrayLike, weights: ArrayLike | None = None) -> Float[Array, "..."]:
    """DIQaM's loss, where every patch must match the label; or WaDIQaM's, where only their weighted mean must.

        DIQaM: mean of |y_i - label|        WaDIQaM: |sum(w_i y_i) / sum(w_i) - label|

    Args:
        scores: `[..., patches]`: each patch's quality y.
        labels: `[...]`: each image's rating.
        weights: `[..., patches]`: each patch's weight w, for WaDIQaM.

    Returns:
        `[...]`.

    Examples:
        >>> scores = jnp.array([40.0, 80.0])
        >>> float(jiqa.losses.patch_absolute_error(scores, 50.0))
        20.0
        >>> float(jiqa.losses.patch_absolute_error(scores, 50.0, weights=jnp.array([3.0, 1.0])))
        0.0
    """
    scores, labels = full_precision(scores), full_precision(labels)
    require_one_label_each(scores, labels)
    if weights is None:
        return jnp.abs(scores - labels[..., None]).mean(axis=-1)
    require_one_shape(scores=scores, weights=weights)
    return jnp.abs(jnp.average(scores, axis=-1, weights=full_precision(weights)) - labels)


def anchor_probabilities(labels: ArrayLike, anchors: ArrayLike, beta: ArrayLike = 64.0) -> Float[Array, "... anchors"]:
    """PQR's target: each label as a distribution over the anchor scores.

        q_m = softmax over m of -beta (y - c_m)²

    Args:
        labels: `[...]`: the ratings y, in 0-1.
        anchors: `[m]`: the anchor scores c, in 0-1.
        beta: The larger it is, the more goes to the nearest anchor.

    Returns:
        `[..., m]`, which sums to 1 over the last axis.

    Examples:
        >>> targets = jiqa.losses.anchor_probabilities(0.5, jnp.array([0.1, 0.3, 0.5, 0.7, 0.9]))
        >>> [round(float(q), 3) for q in targets]
        [0.0, 0.067, 0.866, 0.067, 0.0]
    """
    if are_concrete(labels, anchors):
        _check_labels(np.asarray(labels, float), np.asarray(anchors, float))
    labels, anchors = full_precision(labels), full_precision(anchors)
    if anchors.ndim != 1:
        raise InputError(f"anchors must be one list of scores; got shape {anchors.shape}.")
    return jax.nn.softmax(-((labels[..., None] - jnp.expand_dims(anchors, range(labels.ndim))) ** 2) * beta)


def anchor_cross_entropy(
    logits: ArrayLike, labels: ArrayLike, anchors: ArrayLike, beta: ArrayLike = 64.0
) -> Float[Array, "..."]:
    """PQR's loss: the cross-entropy from `anchor_probabilities` to the softmax of the logits.

    Args:
        logits: `[..., m]`: the network's outputs.
        labels: `[...]`: the ratings y, in 0-1.
        anchors: `[m]`: the anchor scores c, in 0-1.
        beta: The larger it is, the more goes to the nearest anchor.

    Returns:
        `[...]`.

    Examples:
        >>> round(float(jiqa.losses.anchor_cross_entropy(jnp.zeros(2), 0.3, jnp.array([0.25, 0.75]))), 3)
        0.693
    """
    require_one_label_each(logits, labels)
    targets = anchor_probabilities(labels, anchors, beta)
    if targets.shape != jnp.shape(logits):
        raise InputError(f"There are {targets.shape[-1]} anchors, and logits of shape {jnp.shape(logits)}.")
    return -jnp.sum(targets * jax.nn.log_softmax(full_precision(logits)), axis=-1)


def _check_labels(labels: np.ndarray, anchors: np.ndarray) -> None:
    """All labels far beyond the last anchor would get the same target. Anchors on another scale bring their own."""
    if not labels.size or not anchors.size:
        return
    reach = max(np.ptp(anchors), 1)
    if labels.min() < anchors.min() - reach or labels.max() > anchors.max() + reach:
        raise InputError(
            f"Labels run from {labels.min():g} to {labels.max():g}, far outside the anchors' {anchors.min():g} to "
            f"{anchors.max():g}. Scale both to the range 0-1."
        )
