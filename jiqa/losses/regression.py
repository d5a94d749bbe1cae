"""DIQaM's and WaDIQaM's losses, from the patches of an image to its one label."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jiqa.losses.arguments import full_precision, require_one_label_each, require_one_shape


@jax.jit
def patch_absolute_error(scores: ArrayLike, labels: ArrayLike, weights: ArrayLike | None = None) -> Float[Array, "..."]:
    """`[..., patches], [...] -> [...]`. Without weights every patch must give the label; with them, only their pool.

        DIQaM: mean of |y_i - label|        WaDIQaM: |sum(w_i y_i) / sum(w_i) - label|

    >>> scores = jnp.array([40.0, 80.0])
    >>> float(patch_absolute_error(scores, 50.0)), float(patch_absolute_error(scores, 50.0, jnp.array([3.0, 1.0])))
    (20.0, 0.0)
    """
    scores, labels = full_precision(scores), full_precision(labels)
    require_one_label_each(scores, labels)
    if weights is None:
        return jnp.abs(scores - labels[..., None]).mean(axis=-1)
    require_one_shape(scores=scores, weights=weights)
    return jnp.abs(jnp.average(scores, axis=-1, weights=full_precision(weights)) - labels)
