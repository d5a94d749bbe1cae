"""RRLRIQA's loss: a list is put in order by picking its best image again and again."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jiqa.losses.arguments import full_precision, require_one_shape


def _episode(key: Array, scores: Array, quality: Array, gamma: Array) -> Array:
    def pick(left: Array, noise: Array) -> tuple[Array, tuple[Array, ...]]:
        log_policy = jax.nn.log_softmax(jnp.where(left, scores, -jnp.inf))
        action = jnp.argmax(log_policy + noise)
        reward = quality[action] == jnp.max(quality, where=left, initial=-jnp.inf)
        return left.at[action].set(False), (log_policy[action], reward.astype(scores.dtype))

    def discount(later: Array, reward: Array) -> tuple[Array, Array]:
        return reward + gamma * later, reward + gamma * later

    # The largest of log π plus Gumbel noise is a draw from π, and all the noise is cheaper at once.
    noise = jax.vmap(partial(jax.random.gumbel, shape=scores.shape))(jax.random.split(key, len(scores)))
    log_chosen, rewards = jax.lax.scan(pick, jnp.ones(len(scores), bool), noise)[1]
    _, returns = jax.lax.scan(discount, jnp.zeros((), scores.dtype), rewards, reverse=True)
    return -jnp.sum(returns * log_chosen)


@jax.jit
def listwise_reinforce(
    key: Array, scores: ArrayLike, quality: ArrayLike, gamma: ArrayLike = 0.0
) -> Float[Array, "..."]:
    """The REINFORCE surrogate of one sampled episode for each list: `[..., n] -> [...]`.

        -sum over t of v_t log π(a_t),   v_t = sum over k of gamma^k r_(t+k)

    Pick a_t is drawn from π, the softmax of the scores of the images that are left, and is then removed, right or
    wrong. r_t is 1 if none of them has a higher quality. The gradient estimates that of minus the reward; the value
    itself says little.

    Args:
        key: One random key, which is split among the lists.
        scores: The network's output for each image.
        quality: Higher is better. Any of several equal maxima is rewarded.
        gamma: The discount.

    >>> round(float(listwise_reinforce(jax.random.key(0), jnp.zeros(3), jnp.ones(3))), 3)  # log 3 + log 2 + log 1
    1.792
    """
    scores, quality = full_precision(scores), full_precision(quality)
    require_one_shape(scores=scores, quality=quality)
    lists, length = scores.shape[:-1], scores.shape[-1]
    episode = partial(_episode, gamma=jnp.asarray(gamma, scores.dtype))
    keys = jax.random.split(key, math.prod(lists))
    return jax.vmap(episode)(keys, scores.reshape(-1, length), quality.reshape(-1, length)).reshape(lists)
