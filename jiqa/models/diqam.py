"""The networks of Bosse and others, which judge patches of 32x32."""

from typing import ClassVar, Literal, TypeAlias

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from jiqa.models.layers import Conv, Dense, Dropout, Training
from jiqa.models.network import EIGHT_BIT_STEP, OUTPUT_LAYER, Network
from jiqa.ops import Pool, relu

Fusion: TypeAlias = Literal["all", "difference", "pair"]
SMALLEST_WEIGHT = 1e-6
_BLOCKS = ((32, 32), (64, 64), (128, 128), (256, 256), (512, 512))
_SMALL_BLOCKS = ((32, 32), (64,), (128,), (256,))
_START = nn.initializers.variance_scaling(1.0, "fan_in", "normal")


class DIQaM(Network):
    """The network of Bosse and others. Its output is the quality y of each 32x32 patch.

    Where the variables hold a collection "pca", with `mean` [width] and `basis` [width, k], the reference's features
    are replaced by their reconstruction from k components.

    Attributes:
        full_reference: Also take the same patches of the reference, through the same layers.
        fusion: What the head then sees: the "difference" of their features, the "pair" of them, or "all" three.
        small: Use five convolutions instead of ten.

    Examples:
        >>> network = jiqa.models.DIQaM(full_reference=True)
        >>> images = jnp.zeros((2, 32, 32, 3))
        >>> outputs, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), images, images)
        >>> outputs.shape
        (2, 1)
    """

    mean: tuple[float, float, float] = (0.0, 0.0, 0.0)
    std: tuple[float, float, float] = EIGHT_BIT_STEP
    dropout: float = 0.5
    full_reference: bool = False
    fusion: Fusion = "all"
    small: bool = False

    smallest_side: ClassVar[int] = 32

    @property
    def needs_reference(self) -> bool:
        return self.full_reference

    @property
    def feature_count(self) -> int:
        return (_SMALL_BLOCKS if self.small else _BLOCKS)[-1][-1]

    def features(self, x: Array, training: Training | None) -> Array:
        for block, widths in enumerate(_SMALL_BLOCKS if self.small else _BLOCKS, start=1):
            for layer, width in enumerate(widths, start=1):
                pool = Pool(2, 2) if layer == len(widths) else None
                x = relu(Conv(width, 3, padding=1, kernel_init=_START, pool=pool, name=f"conv{block}_{layer}")(x))
        return x.max(axis=(1, 2))

    def fuse(self, distorted: Array, reference: Array) -> Array:
        self.sow("intermediates", "reference_features", reference)
        if self.has_variable("pca", "basis"):
            mean, basis = self.variables["pca"]["mean"][None], self.variables["pca"]["basis"]
            reference = mean + (reference - mean) @ basis @ basis.T
        difference, pair = [distorted - reference], [distorted, reference]
        return jnp.concatenate({"all": difference + pair, "difference": difference, "pair": pair}[self.fusion], axis=-1)

    def head(self, features: Array, training: Training | None) -> Array:
        return self._two_layers(features, training, "dense1", OUTPUT_LAYER, self.outputs)

    def _two_layers(self, x: Array, training: Training | None, hidden: str, last: str, outputs: int) -> Array:
        x = relu(Dense(self.feature_count, _START, name=hidden)(x.astype(self.dtype)))
        x = Dropout(self.dropout)(x, training).astype(jnp.float32)
        return nn.Dense(outputs, kernel_init=_START, name=last)(x)


class WaDIQaM(DIQaM):
    """`DIQaM` with one more output: each patch's weight w = max(0, α) + 1e-6. It has the same attributes.

    Examples:
        >>> network = jiqa.models.WaDIQaM()
        >>> images = jnp.zeros((2, 32, 32, 3))
        >>> outputs, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), images)
        >>> outputs.shape
        (2, 2)
    """

    def head(self, features: Array, training: Training | None) -> Array:
        alpha = self._two_layers(features, training, "weight1", "weight_out", 1)
        return jnp.concatenate([super().head(features, training), relu(alpha) + SMALLEST_WEIGHT], axis=-1)
