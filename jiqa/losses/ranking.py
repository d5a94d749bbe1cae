"""Losses on the order of images: RankIQA's and BSPIQA's on pairs, and RRLRIQA's on lists."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jiqa.losses.arguments import full_precision, require_one_shape, warn_of_lists_of_one
from jiqa.support.errors import InputError

_PICKS_UNROLLED = 16  # a list of up to this length needs no loop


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


def _episode(key: Array, scores: Array, quality: Array, gamma: Array) -> Array:
    """Put a list in order by picking its best image again and again.

    Only the picks depend on one another. The rest is done for all of them at once, as [picks, images].
    """
    places = jnp.arange(len(scores))

    def pick(left: Array, noisy_scores: Array) -> tuple[Array, tuple[Array, Array]]:
        picked = places == jnp.argmax(jnp.where(left, noisy_scores, -jnp.inf))
        return left & ~picked, (left, picked)

    # The largest of the scores plus Gumbel noise is a draw from their softmax.
    noise = jax.vmap(partial(jax.random.gumbel, shape=scores.shape))(jax.random.split(key, len(scores)))
    noisy_scores = jax.lax.stop_gradient(scores - scores.max())[None] + noise
    unroll = len(scores) <= _PICKS_UNROLLED
    everything: Array = jnp.ones(len(scores), bool)
    _, history = jax.lax.scan(pick, everything, noisy_scores, unroll=unroll)
    left, picked = history

    log_policy = jax.nn.log_softmax(jnp.where(left, scores[None], -jnp.inf))
    log_chosen = jnp.where(picked, log_policy, 0).sum(axis=-1)
    best_left = jnp.where(left, quality[None], -jnp.inf).max(axis=-1, keepdims=True)
    rewards = (picked & (quality[None] == best_left)).any(axis=-1)
    delay = places[None] - places[:, None]
    returns = jnp.where((delay >= 0) & rewards[None], gamma ** jnp.maximum(delay, 0), 0).sum(axis=-1)
    return -jnp.sum(returns * log_chosen)


def listwise_reinforce(
    key: Array, scores: ArrayLike, quality: ArrayLike, gamma: ArrayLike = 0.0
) -> Float[Array, "..."]:
    """RRLRIQA's loss: the REINFORCE surrogate of one sampled episode for each list.

        -sum over t of v_t log π(a_t),   v_t = sum over k of gamma^k r_(t+k)

    Pick a_t is drawn from π, the softmax of the scores of the images that are left, and is then removed, right or
    wrong. r_t is 1 if none of them has a higher quality.

    Args:
        key: One random key, which is split among the lists.
        scores: `[..., n]`: the network's output for each image of a list.
        quality: `[..., n]`; higher is better. Any of several equal maxima is rewarded.
        gamma: The discount.

    Returns:
        `[...]`. Its gradient estimates that of minus the reward; the value itself says little.

    Examples:
        >>> loss = jiqa.losses.listwise_reinforce(jax.random.key(0), jnp.zeros(3), jnp.ones(3))
        >>> round(float(loss), 3)  # log 3 + log 2 + log 1
        1.792
    """
    warn_of_lists_of_one(scores)
    return jnp.asarray(_episodes(key, scores, quality, gamma))


@jax.jit
def _episodes(key: Array, scores: ArrayLike, quality: ArrayLike, gamma: ArrayLike) -> Array:
    scores, quality = full_precision(scores), full_precision(quality)
    require_one_shape(scores=scores, quality=quality)
    lists, length = scores.shape[:-1], scores.shape[-1]
    episode = partial(_episode, gamma=jnp.asarray(gamma, scores.dtype))
    keys = jax.random.split(key, math.prod(lists))
    return jax.vmap(episode)(keys, scores.reshape(-1, length), quality.reshape(-1, length)).reshape(lists)
