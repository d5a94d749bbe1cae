"""The natural image quality evaluator (Mittal, Soundararajan and Bovik, 2013)."""

import functools
from dataclasses import dataclass
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy
from jaxtyping import Array, ArrayLike

from jiqa.metrics.metric import Metric, Planes
from jiqa.metrics.scene_statistics import NEIGHBOURS, WINDOW_SIDE, Sums, at_both_scales, fit_asymmetric, normalised
from jiqa.metrics.whole import in_parts, per_image
from jiqa.ops.guarded import root
from jiqa.ops.windows import sums_by_sign

BLOCK = 96
FEATURES = 36


class PristineModel(NamedTuple):
    """The Gaussian that NIQE fits to the features of undistorted photographs.

    Attributes:
        mean: `[36]`.
        whitening: `[36, 36]`. It takes the covariance to the identity, where float32 is enough to invert it.

    Examples:
        >>> jiqa.metrics.PristineModel.from_covariance(np.zeros(36), np.eye(36)).whitening.shape
        (36, 36)
    """

    mean: ArrayLike
    whitening: ArrayLike

    @classmethod
    def from_covariance(cls, mean: np.ndarray, covariance: np.ndarray) -> "PristineModel":
        """Make one from a mean and a covariance, as the authors' MATLAB file stores them.

        Args:
            mean: `[36]`.
            covariance: `[36, 36]`.

        Returns:
            A model for `niqe`.
        """
        variances, axes = np.linalg.eigh(np.asarray(covariance, np.float64))
        whitening = axes / np.sqrt(np.maximum(variances, 1e-10 * variances.max()))
        return cls(np.asarray(mean, np.float32).ravel(), whitening.astype(np.float32))


@functools.cache
def shipped_model() -> PristineModel:
    tensors = safetensors.numpy.load((resources.files("jiqa.metrics") / "niqe_pristine.safetensors").read_bytes())
    return PristineModel(tensors["params/mean"], tensors["params/whitening"])


def niqe(image: ArrayLike, model: PristineModel | None = None) -> Array:
    """The distance from the statistics of undistorted photographs to those of an image's 96x96 blocks.

        sqrt(d' ((C + C0) / 2)^-1 d), where d is the difference of the means, and C and C0 are the covariances

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.
        model: The statistics of undistorted photographs; jiqa's own by default.

    Returns:
        `[...]`; lower is better. An image with no texture in any block gives NaN.

    Examples:
        >>> cat = skimage.data.chelsea()[:192, :192]
        >>> bool(jiqa.metrics.niqe(cat) < jiqa.metrics.niqe(cat // 32 * 32))
        True
    """
    model = model or shipped_model()
    return _distance(block_features(image)[0], model.mean, model.whitening)


def block_features(image: ArrayLike) -> tuple[Array, Array]:
    """`[..., blocks, 36]`, NaN where a flat block has no value, and each block's sharpness."""
    features, sharpness = per_image(BlockFeatures(), [image])
    return features, sharpness


def whole_blocks(image: Any) -> Any:
    """All that NIQE looks at. Trimmed to this first, images of all sizes share a few programs."""
    height, width = (size // BLOCK * BLOCK for size in image.shape[:2])
    return image[:height, :width]


@dataclass(frozen=True)
class BlockFeatures(Metric):
    """Its sums are of each block, and its programs are for each count of blocks."""

    name = "niqe"
    smallest_side = BLOCK
    takes_tiles = False

    def measure(self, images: Planes) -> tuple[Array, Array]:
        scales = at_both_scales(images.grey(rounded=True).mapped(whole_blocks))
        (fine, sigma), (coarse, _) = (normalised(scale.padded(WINDOW_SIDE // 2, "edge").each[0]) for scale in scales)
        by_scale = (_blocks(fine, BLOCK), _blocks(coarse, BLOCK // 2))
        features = [in_parts(_statistics, blocks, 5 * blocks[0].size) for blocks in by_scale]
        return jnp.hstack(features), _blocks(sigma, BLOCK).mean(axis=(1, 2))


def _blocks(plane: Array, side: int) -> Array:
    return plane.reshape(-1, side, plane.shape[1] // side, side).swapaxes(1, 2).reshape(-1, side, side)


def _statistics(blocks: Array) -> Array:
    """[blocks, 18]. The neighbours wrap around within a block."""
    samples = jnp.stack([blocks, *(blocks * jnp.roll(blocks, shift, axis=(1, 2)) for shift in NEIGHBOURS)])
    fit = fit_asymmetric(Sums(*sums_by_sign(samples)), blocks[0].size)
    left = jnp.where(fit.has_left, fit.left_rms * fit.width_per_rms, jnp.nan)
    right = jnp.where(fit.has_right, fit.right_rms * fit.width_per_rms, jnp.nan)
    mean = jnp.where(fit.has_left & fit.has_right, fit.mean, jnp.nan)
    of_products = jnp.stack([fit.shape, mean, left, right], axis=1)[1:].reshape(16, -1)
    return jnp.concatenate([fit.shape[:1], (left + right)[:1] / 2, of_products]).T


@jax.jit
@functools.partial(jnp.vectorize, excluded={1, 2}, signature="(b,f)->()")
def _distance(features: Array, pristine_mean: Array, whitening: Array) -> Array:
    """As in MATLAB, the mean skips each missing value, and the covariance each block that has one."""
    known = ~jnp.isnan(features)
    offsets = jnp.where(known, features - pristine_mean[None], 0)
    complete = known.all(axis=1, keepdims=True)
    count = complete.sum()
    with jax.default_matmul_precision("highest"):
        d = offsets.sum(axis=0) / jnp.maximum(known.sum(axis=0), 1) @ whitening
        centred = complete * (offsets - (complete * offsets).sum(axis=0, keepdims=True) / jnp.maximum(count, 1))
        covariance = (centred @ whitening).T @ (centred @ whitening) / jnp.maximum(count - 1, 1)
        squared = d @ jnp.linalg.solve((covariance + jnp.eye(FEATURES)) / 2, d)
    return jnp.where(count > 0, root(squared), jnp.nan)
