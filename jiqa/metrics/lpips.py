"""Learned perceptual image patch similarity, version 0.1 (Zhang, Isola, Efros, Shechtman and Wang, 2018)."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jiqa.metrics.backbones import ALEXNET, VGG, Params
from jiqa.metrics.distance import Distance, Formula, by_level, count_of, mean_of
from jiqa.metrics.tiling import Moments
from jiqa.ops import unit_length
from jiqa.support.errors import InputError, choices


class LPIPS(Distance):
    """Learned perceptual image patch similarity: 0 for equal images, and higher for worse.

    It is the sum over five levels of the mean of Σ w (x / |x| - y / |y|)², with the sums and norms over channels.
    To use it, call `network.apply(network.pretrained(), images, references)`.

    Attributes:
        net: The backbone. Its authors advise "alex" for scoring, and "vgg" for a loss.
        dtype: The type that the backbone computes in. Weights and the distance stay float32.

    Examples:
        >>> network = jiqa.models.LPIPS(net="alex")
        >>> images = jnp.zeros((2, 64, 64, 3))
        >>> outputs, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), images, images)
        >>> outputs.shape
        (2,)
    """

    net: str = "alex"

    _coefficients: ClassVar[tuple[str, ...]] = ("weight",)

    @property
    def _formula(self) -> Formula:
        if self.net not in _FORMULAS:
            raise InputError(f"LPIPS has no net '{self.net}'. {choices(str(self.net), _FORMULAS)}")
        return _FORMULAS[self.net]


def _local(params: Params, xs: Sequence[Array], ys: Sequence[Array], _: Moments | None = None) -> list[Array]:
    weights = by_level(params["weight"].reshape(1, 1, 1, -1), xs)
    differences = (unit_length(x) - unit_length(y) for x, y in zip(xs, ys, strict=True))
    return [(w * difference**2).sum(axis=-1) for w, difference in zip(weights, differences, strict=True)]


def _moments(params: Params, xs: Sequence[Array], ys: Sequence[Array], masks: Sequence[Array | None]) -> Moments:
    levels = [(local[..., None], mask) for local, mask in zip(_local(params, xs, ys), masks, strict=True)]
    counts = jnp.concatenate([count_of(*level) for level in levels], axis=-1)
    means = jnp.concatenate([mean_of(*level) for level in levels], axis=-1)
    return Moments(counts, means, jnp.zeros_like(means))


def _distance(_: Params, moments: Moments) -> Array:
    return jnp.sum(moments.mean, axis=-1)


_FORMULAS = {
    "alex": Formula("lpips_alex", "alexnet", ALEXNET, 31, _moments, _distance, _local),
    "vgg": Formula("lpips_vgg", "vgg16", VGG, 16, _moments, _distance, _local),
}
