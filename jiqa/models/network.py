"""What the networks share: the input convention and the head."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jiqa import ops
from jiqa.models.layers import Dense, Dropout, Training
from jiqa.support.errors import InputError
from jiqa.support.weights.torchvision import IMAGENET_MEAN, IMAGENET_STD

EIGHT_BIT_STEP = (1 / 255, 1 / 255, 1 / 255)  # as `std`, it gives the network values on the scale of 0-255
OUTPUT_LAYER, RANK_LAYER = HEADS = ("dense_out", "dense_rank")
LEFT_OUT = ("left out",)  # the place of a checkpoint's layer that a network does without


class Network(nn.Module):
    """The base of the networks. It maps images to float32 `[..., outputs]`, and normalises them itself.

    Attributes:
        outputs: The width of the last layer.
        dtype: The type that it computes in. Weights stay float32.
        mean: Subtracted first from each channel, in 0-1.
        std: Each channel is then divided by this.
        dropout: The rate before the last layer.
        output_std: The last layer starts normal with this deviation; with None, uniform in ±sqrt(3 / fan_in).
        rank_head: Append two outputs without bias. Their difference between two images says which is better.

    Examples:
        >>> network = jiqa.models.Shallow(outputs=5)
        >>> images = jnp.zeros((2, 48, 48, 3), jnp.uint8)
        >>> variables = jax.jit(network.init)(jax.random.key(0), images)
        >>> jax.jit(network.apply)(variables, images).shape
        (2, 5)
    """

    outputs: int = 1
    dtype: DTypeLike = jnp.float32
    mean: tuple[float, float, float] = IMAGENET_MEAN
    std: tuple[float, float, float] = IMAGENET_STD
    dropout: float = 0.0
    output_std: float | None = None
    rank_head: bool = False

    smallest_side: ClassVar[int] = 1
    takes_any_size: ClassVar[bool] = True  # from the smallest side up, with the same weights
    is_fitted: ClassVar[bool] = False  # in one go, and not trained in steps
    takes_sheets: ClassVar[bool] = False  # of `jiqa.images.sheets`, in place of crops
    own_layers: ClassVar[tuple[str, ...]] = HEADS  # that a checkpoint need not fill

    @property
    def needs_reference(self) -> bool:
        return False

    def input_size(self, crop: int) -> tuple[int, int]:
        return crop, crop

    def features(self, x: Array, training: Training | None) -> Array:
        """Normalised images to `[batch, width]`."""
        raise NotImplementedError

    def fuse(self, distorted: Array, reference: Array) -> Array:
        """The head's input, from the features of images and of their references."""
        raise NotImplementedError

    def head(self, features: Array, training: Training | None) -> Array:
        x = Dropout(self.dropout)(features, training)
        start = nn.initializers.lecun_uniform() if self.output_std is None else nn.initializers.normal(self.output_std)
        outputs = nn.Dense(self.outputs, kernel_init=start, name=OUTPUT_LAYER)(x)
        if not self.rank_head:
            return outputs
        return jnp.concatenate([outputs, nn.Dense(2, use_bias=False, kernel_init=start, name=RANK_LAYER)(x)], axis=-1)

    @classmethod
    def checkpoint_names(cls) -> Mapping[str, tuple[str, ...]]:
        """Each layer's name in a published checkpoint (torchvision's, unless it says otherwise), and its path here."""
        return {}

    @classmethod
    def reads(cls, tensor_name: str) -> bool:
        """Whether a checkpoint's tensor is worth reading."""
        return True

    @nn.compact
    def __call__(
        self, images: ArrayLike, reference: ArrayLike | None = None, *, train: bool | Training = False
    ) -> Array:
        """Run the network.

        Args:
            images: `[..., height, width, 3]`, uint8 or float in 0-1.
            reference: Their originals, for a full-reference network.
            train: Training mode. Dropout then needs the "dropout" stream, and batch norm a mutable "batch_stats".

        Returns:
            float32 `[..., outputs]`.
        """
        name, shape = type(self).__name__, jnp.shape(images)
        if len(shape) < 3 or shape[-1] != 3 or min(shape[-3:-1]) < self.smallest_side:
            raise InputError(
                f"{name} takes [..., height, width, 3] with sides of at least {self.smallest_side}; got {shape}."
            )
        if (None if reference is None else jnp.shape(reference)) != (shape if self.needs_reference else None):
            wanted = f"a reference of shape {shape}" if self.needs_reference else "no reference"
            raise InputError(f"This {name} takes {wanted}.")
        training = train if isinstance(train, Training) else Training() if train else None
        if reference is None:
            features = self.features(self._normalised(images), training)
        else:
            both = jnp.concatenate([self._normalised(images), self._normalised(reference)])
            pair = self.features(both, training)
            features = self.fuse(*pair.reshape(2, -1, pair.shape[-1]))
        self.sow("intermediates", "features", features)
        outputs = self.head(features.astype(jnp.float32), training)
        return outputs.reshape(*shape[:-3], outputs.shape[-1])

    @nn.nowrap
    def _normalised(self, images: ArrayLike) -> Array:
        return normalised(images, self.mean, self.std, self.dtype)


def normalised(images: ArrayLike, mean: Sequence[float], std: Sequence[float], dtype: DTypeLike) -> Array:
    """`[..., height, width, 3] -> [n, height, width, 3]`"""
    x = ops.to_unit_range(images)
    x = x.reshape(-1, *x.shape[-3:])
    return ((x - jnp.array(mean)[None, None, None]) / jnp.array(std)[None, None, None]).astype(dtype)


def dense(width: int, name: str, x: Array) -> Array:
    """A dense layer that starts uniform in ±sqrt(3 / fan_in), as RankIQA's new layers do."""
    return Dense(width, nn.initializers.lecun_uniform(), name=name)(x)
