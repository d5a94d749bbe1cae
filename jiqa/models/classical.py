"""The fitted parts of BRISQUE and NIQE as modules, so that they are saved and loaded like any other model."""

from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa.metrics import PristineModel, brisque_features, niqe
from jiqa.metrics.brisque import BrisqueFeatures, features_in_tiles
from jiqa.metrics.niqe import BLOCK, FEATURES, whole_blocks
from jiqa.models.layers import Training
from jiqa.models.network import Network


class Fitted(Network):
    """It looks at whole images. A scorer first takes each one's summary, which has few shapes to compile for."""

    is_fitted: ClassVar[bool] = True

    @staticmethod
    def summary(image: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def from_summaries(self, summaries: ArrayLike) -> Array:
        """The same outputs as from the images."""
        raise NotImplementedError


class Brisque(Fitted):
    """A support vector regression with an RBF kernel, on BRISQUE's features scaled to -1 to 1."""

    smallest_side: ClassVar[int] = BrisqueFeatures.smallest_side

    def __call__(
        self, images: ArrayLike, reference: ArrayLike | None = None, *, train: bool | Training = False
    ) -> Array:
        return self.from_summaries(brisque_features(images))

    @staticmethod
    def summary(image: np.ndarray) -> np.ndarray:
        return features_in_tiles(image)

    @nn.compact
    def from_summaries(self, summaries: ArrayLike) -> Array:
        centre, spread = (self.param(name, nn.initializers.ones, (FEATURES,)) for name in ("centre", "spread"))
        gamma, intercept = (self.param(name, nn.initializers.zeros, (1,)) for name in ("gamma", "intercept"))
        # Not `param`, which would fix their number before the fit has chosen it.
        vectors = self.variable("params", "vectors", jnp.zeros, (1, FEATURES)).value
        weights = self.variable("params", "weights", jnp.zeros, (1,)).value

        def regress(features: Array) -> Array:
            distances = jnp.sum((((features - centre) / spread)[None] - vectors) ** 2, axis=-1)
            return jnp.sum(weights * jnp.exp(-gamma * distances)) + intercept

        return jnp.vectorize(regress, signature="(f)->(1)")(summaries)


class Niqe(Fitted):
    smallest_side: ClassVar[int] = BLOCK

    @nn.compact
    def __call__(
        self, images: ArrayLike, reference: ArrayLike | None = None, *, train: bool | Training = False
    ) -> Array:
        mean = self.param("mean", nn.initializers.zeros, (FEATURES,))
        whitening = self.param("whitening", nn.initializers.zeros, (FEATURES, FEATURES))
        return niqe(images, PristineModel(mean, whitening))[..., None]

    @staticmethod
    def summary(image: np.ndarray) -> np.ndarray:
        return whole_blocks(image)

    def from_summaries(self, summaries: ArrayLike) -> Array:
        return self(summaries)
