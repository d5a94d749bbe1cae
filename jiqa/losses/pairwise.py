"""Losses on pairs of images whose order is known: RankIQA's and BSPIQA's."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jiqa.losses.arguments import full_precision, require_one_shape, warn_of_lists_of_one
from jiqa.support.errors import InputError


def _block_hinge(scores: Array, quality: Array, where: Array, margin: Array) -> Array:
    scores = jnp.where(where, scores, 0)  # a masked NaN must not reach the gradient
    better = (quality[:, None] > quality[None, :]) & where[:, None] & where[None, :]
    shortfall = jax.nn.relu(margin - (scores[:, None] - scores[None, :]))
    return jnp.sum(shortfall, where=better)


def pairwise_hinge(
    scores: ArrayLike, quality: ArrayLike, margin: ArrayLike = 1.0, where: ArrayLike | None = None
) -> Float[Array, "..."]:
    """RankIQA's loss: the hinge over all ordered pairs of each block of images.

        sum of max(0, margin - (s_i - s_j)) over pairs with quality_i > quality_j

    Args:
        scores: `[..., n]`: the network's output for each image. Half precision is summed in float32.
        quality: `[..., n]`: the known order, higher is better. Equal values form no pair.
        margin: How far the better image must lead.
        where: `[..., n]`, false for images that form no pair, such as padding.

    Returns:
        `[...]`: the sum for each block.

    Examples:
        >>> jiqa.losses.pairwise_hinge(jnp.array([2.0, 1.5, 0.0]), jnp.array([3, 2, 1]))
        Array(0.5, dtype=float32)
    """
    warn_of_lists_of_one(scores)
    return jnp.asarray(_pairwise_hinge(scores, quality, margin, where))


@jax.jit
def _pairwise_hinge(scores: ArrayLike, quality: ArrayLike, margin: ArrayLike, where: ArrayLike | None) -> Array:
    scores, quality = full_precision(scores), jnp.asarray(quality)
    where = jnp.ones(scores.shape, bool) if where is None else jnp.asarray(where, bool)
    require_one_shape(scores=scores, quality=quality, where=where)
    hinge = _block_hinge
    for _ in scores.shape[:-1]:
        hinge = jax.vmap(hinge, in_axes=(0, 0, 0, None))
    return hinge(scores, quality, where, jnp.asarray(margin))


@jax.jit
def rank_cross_entropy(rank_outputs: ArrayLike, quality: ArrayLike) -> Float[Array, "..."]:
    """BSPIQA's loss: the cross-entropy of which of two images is better.

        -log r_better, where r = softmax(W'x_1 - W'x_2)

    Args:
        rank_outputs: `[..., 2, 2]`: for each of the two images, the two values of W'x.
        quality: `[..., 2]`: the two images' labels, higher is better.

    Returns:
        `[...]`. A tie gives 0.

    Examples:
        >>> round(float(jiqa.losses.rank_cross_entropy(jnp.zeros((2, 2)), jnp.array([80, 20]))), 3)
        0.693
    """
    rank_outputs, quality = full_precision(rank_outputs), jnp.asarray(quality)
    if rank_outputs.shape != (*quality.shape[:-1], 2, 2) or quality.shape[-1:] != (2,):
        raise InputError(f"Outputs [..., 2, 2] need labels [..., 2]; got {rank_outputs.shape} and {quality.shape}.")
    log_r = jax.nn.log_softmax(rank_outputs[..., 0, :] - rank_outputs[..., 1, :])
    return -jnp.sum(log_r, axis=-1, where=quality > quality[..., ::-1])
