"""What the networks share: the input convention and the output layer."""

from collections.abc import Mapping
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jiqa import ops
from jiqa.models.layers import Training

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
OUTPUT_LAYER = "dense_out"


class Network(nn.Module):
    """Maps images `[..., height, width, 3]`, uint8 or float in 0-1, to float32 `[..., outputs]`.

    Attributes:
        outputs: The width of the last layer.
        dtype: The type that it computes in. Weights stay float32.
        mean, std: Each channel, in 0-1, is shifted and divided by these first.
    """

    outputs: int = 1
    dtype: DTypeLike = jnp.float32
    mean: tuple[float, float, float] = IMAGENET_MEAN
    std: tuple[float, float, float] = IMAGENET_STD

    smallest_side: ClassVar[int] = 1
    takes_whole_images: ClassVar[bool] = False  # and is fitted, not trained on crops

    def features(self, x: Array, training: Training | None) -> Array:
        """Normalised images to `[batch, width]`."""
        raise NotImplementedError

    @classmethod
    def torchvision_names(cls) -> Mapping[str, tuple[str, ...]]:
        """Each layer's name in a torchvision checkpoint, and its path here."""
        return {}

    @nn.compact
    def __call__(self, images: ArrayLike, *, train: bool | Training = False) -> Array:
        """With `train`, dropout needs the "dropout" stream, and batch norm a mutable "batch_stats"."""
        x = ops.to_unit_range(images)
        if x.ndim < 3 or x.shape[-1] != 3 or min(x.shape[-3:-1]) < self.smallest_side:
            raise ValueError(
                f"{type(self).__name__} takes [..., height, width, 3] with sides of at least "
                f"{self.smallest_side}; got {x.shape}."
            )
        batch_shape = x.shape[:-3]
        x = x.reshape(-1, *x.shape[-3:])
        x = (x - jnp.array(self.mean)[None, None, None]) / jnp.array(self.std)[None, None, None]
        training = train if isinstance(train, Training) else Training() if train else None
        features = self.features(x.astype(self.dtype), training).astype(jnp.float32)
        return dense(self.outputs, OUTPUT_LAYER, features).reshape(*batch_shape, self.outputs)


def dense(width: int, name: str, x: Array) -> Array:
    """A dense layer that starts uniform in ±sqrt(3 / fan_in), as RankIQA's new layers do."""
    return nn.Dense(width, name=name, dtype=x.dtype, kernel_init=nn.initializers.lecun_uniform())(x)
