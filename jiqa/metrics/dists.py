"""Deep image structure and texture similarity (Ding, Ma, Wang and Simoncelli, 2020).

It is written in the sum and the difference of the two sides' features. Nearly equal images then lose no digits.
"""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jiqa.metrics.backbones import VGG_WITH_L2_POOLS, Params
from jiqa.metrics.distance import Distance, Formula, by_level, count_of, mean_of
from jiqa.metrics.tiling import Moments
from jiqa.ops.guarded import ratio

_C = 1e-6


class DISTS(Distance):
    """Deep image structure and texture similarity: 0 for equal images, and higher for worse.

    It is 1 - Σ (α l + β s) over the channels of the image and of five levels of VGG-16, with Σ (α + β) = 1.
    l = (2 μx μy + c) / (μx² + μy² + c) compares a channel's texture, and s = (2 σxy + c) / (σx² + σy² + c) its
    structure. The images are not resized. To use it, call `network.apply(network.pretrained(), images, references)`.

    Attributes:
        dtype: The type that the backbone computes in. Weights and the distance stay float32.

    Examples:
        >>> network = jiqa.models.DISTS()
        >>> images = jnp.zeros((2, 64, 64, 3))
        >>> outputs, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), images, images)
        >>> outputs.shape
        (2,)
    """

    _coefficients: ClassVar[tuple[str, ...]] = ("alpha", "beta")

    @property
    def _formula(self) -> Formula:
        return _FORMULA


def _moments(_: Params, xs: Sequence[Array], ys: Sequence[Array], masks: Sequence[Array | None]) -> Moments:
    """Each is `[n, 2 * channels]`: first of the sums, and then of the differences."""
    parts = []
    for sign in (1, -1):
        for x, y, mask in zip(xs, ys, masks, strict=True):
            term = x.astype(jnp.float32) + sign * y.astype(jnp.float32)
            mean = mean_of(term, mask)
            variance = mean_of((term - mean[:, None, None]) ** 2, mask)
            parts.append(Moments(jnp.broadcast_to(count_of(term, mask), mean.shape), mean, variance))
    return Moments(*(jnp.concatenate(values, axis=-1) for values in zip(*parts, strict=True)))


def _by_channel(params: Params, moments: Moments) -> Array:
    """`[n, channels]`: α (1 - l) + β (1 - s)."""
    square_total, square_difference = jnp.split(moments.mean**2, 2, axis=-1)
    variance_total, variance_difference = jnp.split(moments.variance, 2, axis=-1)
    texture = square_difference / ((square_total + square_difference) / 2 + _C)
    structure = variance_difference / ((variance_total + variance_difference) / 2 + _C)
    alpha = params["alpha"][None]
    beta = params["beta"][None]
    return (alpha * texture + beta * structure) / (alpha.sum() + beta.sum())


def _distance(params: Params, moments: Moments) -> Array:
    return _by_channel(params, moments).sum(axis=-1)


def _local(params: Params, xs: Sequence[Array], ys: Sequence[Array], moments: Moments) -> list[Array]:
    """The authors define no map. Here each channel's term is shared out in proportion to its squared difference."""
    _, mean_square = jnp.split(moments.mean**2 + moments.variance, 2, axis=-1)
    weights = by_level(ratio(_by_channel(params, moments), mean_square)[:, None, None], xs)
    return [(w * (x.astype(jnp.float32) - y) ** 2).sum(axis=-1) for w, x, y in zip(weights, xs, ys, strict=True)]


_FORMULA = Formula("dists", "vgg16", VGG_WITH_L2_POOLS, 16, _moments, _distance, _local)
