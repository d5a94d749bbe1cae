"""The features of BRISQUE (Mittal, Moorthy and Bovik, 2012). configs/brisque.py trains the regression on them."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa.metrics.metric import Metric, Planes
from jiqa.metrics.scene_statistics import (
    NEIGHBOURS,
    WINDOW_SIDE,
    Sums,
    at_both_scales,
    fit_asymmetric,
    normalised,
    symmetric_shape,
)
from jiqa.metrics.tiled import in_tiles
from jiqa.metrics.whole import per_image


def brisque_features(image: ArrayLike) -> Array:
    """BRISQUE's statistics of the normalised luminance X, at full and at half size.

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.

    Returns:
        `[..., 36]`. For each size: α and σ² of X, then α, η, σl² and σr² of its four products with neighbours.

    Examples:
        >>> jiqa.metrics.brisque_features(skimage.data.chelsea()[:32, :32]).shape
        (36,)
    """
    return per_image(BrisqueFeatures(), [image])


def features_in_tiles(image: np.ndarray) -> np.ndarray:
    """The same for one image on the host, with no compiling for its size."""
    return np.asarray(in_tiles(BrisqueFeatures(), image))


@dataclass(frozen=True)
class BrisqueFeatures(Metric):
    name = "brisque"
    smallest_side = 16

    def measure(self, images: Planes) -> Array:
        padded = (scale.padded(WINDOW_SIDE // 2, "constant") for scale in at_both_scales(images.grey(rounded=True)))
        scales = [scale.filtered(_normalised, WINDOW_SIDE) for scale in padded]
        return _features([x.sums_by_sign(NEIGHBOURS) for x in scales], [float(math.prod(x.size)) for x in scales])


def _normalised(plane: Array) -> Array:
    return normalised(plane)[0]


@jax.jit
def _features(sums_by_scale: list[Array], counts: list[float]) -> Array:
    features = []
    for sums, count in zip(sums_by_scale, counts, strict=True):
        own = Sums(*sums[:, 0])
        fit = fit_asymmetric(Sums(*sums[:, 1:]), count)
        of_products = jnp.stack([fit.shape, fit.mean, fit.left_rms**2, fit.right_rms**2], axis=1)
        features += [symmetric_shape(own, count), own.square / count, of_products.ravel()]
    return jnp.hstack(features)
