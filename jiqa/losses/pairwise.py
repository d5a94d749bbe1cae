"""RankIQA's ranking loss, from one score per image."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def _block_hinge(scores: Array, quality: Array, where: Array, margin: Array) -> Array:
    scores = jnp.where(where, scores, 0)  # a masked NaN must not reach the gradient
    better = (quality[:, None] > quality[None, :]) & where[:, None] & where[None, :]
    shortfall = jax.nn.relu(margin - (scores[:, None] - scores[None, :]))
    return jnp.sum(shortfall, where=better)


@jax.jit
def pairwise_hinge(
    scores: ArrayLike, quality: ArrayLike, margin: ArrayLike = 1.0, where: ArrayLike | None = None
) -> Float[Array, "..."]:
    """The hinge loss over all ordered pairs of each block: `[..., n] -> [...]`.

        sum of max(0, margin - (s_i - s_j)) over pairs with quality_i > quality_j

    Args:
        scores: The network's output for each image. Half precision is summed in float32.
        quality: What is known of the order, higher is better. Equal values form no pair.
        margin: How far the better image must lead.
        where: False for images that form no pair, such as padding.

    >>> pairwise_hinge(jnp.array([2.0, 1.5, 0.0]), jnp.array([3, 2, 1]))
    Array(0.5, dtype=float32)
    """
    scores, quality = jnp.asarray(scores), jnp.asarray(quality)
    where = jnp.ones(scores.shape, bool) if where is None else jnp.asarray(where, bool)
    if scores.ndim == 0 or not scores.shape == quality.shape == where.shape:
        raise ValueError(
            f"scores, quality and where must share one shape [..., n]; got {scores.shape}, {quality.shape} "
            f"and {where.shape}."
        )
    hinge = _block_hinge
    for _ in scores.shape[:-1]:
        hinge = jax.vmap(hinge, in_axes=(0, 0, 0, None))
    scores = scores.astype(jnp.promote_types(scores.dtype, jnp.float32))
    return hinge(scores, quality, where, jnp.asarray(margin))
