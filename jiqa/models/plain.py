"""The networks without shortcuts. Each pools before its ReLU, which is the same function for less work."""

from collections.abc import Mapping
from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.models.layers import Conv, Dropout, Training
from jiqa.models.network import EIGHT_BIT_STEP, OUTPUT_LAYER, Network, dense
from jiqa.ops import Pool, relu
from jiqa.support.integers import ceil_div
from jiqa.support.weights.torchvision import VGG_BLOCKS


class Shallow(Network):
    """RankIQA's four-layer network: 166,913 parameters for crops of 227x227. Its weights suit one crop size.

    Examples:
        >>> network = jiqa.models.Shallow()
        >>> images = jnp.zeros((2, 227, 227, 3))
        >>> outputs, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), images)
        >>> outputs.shape
        (2, 1)
    """

    smallest_side: ClassVar[int] = 43
    takes_any_size: ClassVar[bool] = False

    def features(self, x: Array, training: Training | None) -> Array:
        x = relu(Conv(32, 3, pool=Pool(4, 4, round_up=True), name="conv1")(x))
        x = relu(Conv(32, 3, pool=Pool(4, 4, round_up=True), name="conv2")(x))
        x = relu(Conv(32, 3, name="conv3")(x))
        # The paper's 12x12 convolution covers its whole input, so it is a dense layer, and suits any crop.
        return dense(32, "conv4", jax.lax.collapse(x, 1))


class SCNN(Network):
    """PQR's S_CNN for crops of 64x64: 915,781 parameters with five outputs. It is initialised as in its authors' code.

    Examples:
        >>> network = jiqa.models.SCNN(outputs=5)
        >>> images = jnp.zeros((2, 64, 64, 3))
        >>> outputs, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), images)
        >>> outputs.shape
        (2, 5)
    """

    std: tuple[float, float, float] = EIGHT_BIT_STEP
    dropout: float = 0.5
    output_std: float | None = 0.0141

    smallest_side: ClassVar[int] = 62

    def features(self, x: Array, training: Training | None) -> Array:
        start = nn.initializers.variance_scaling(0.5, "fan_out", "normal")
        for layer, width in enumerate((32, 64, 128, 256), start=1):
            x = relu(Conv(width, 3, kernel_init=start, pool=Pool(2, 2), name=f"conv{layer}")(x))
        return relu(Conv(512, 2, kernel_init=start, name="conv5")(x)).mean(axis=(1, 2), dtype=jnp.float32)


class AlexNet(Network):
    """AlexNet in torchvision's single-tower form, for sides of 63 and up.

    Examples:
        >>> network = jiqa.models.AlexNet()
        >>> images = jnp.zeros((2, 227, 227, 3))
        >>> outputs, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), images)
        >>> outputs.shape
        (2, 1)
    """

    dropout: float = 0.5

    smallest_side: ClassVar[int] = 63

    def features(self, x: Array, training: Training | None) -> Array:
        x = relu(Conv(64, 11, stride=4, padding=2, pool=Pool(3, 2), name="conv1")(x))
        x = relu(Conv(192, 5, padding=2, pool=Pool(3, 2), name="conv2")(x))
        x = relu(Conv(384, 3, padding=1, name="conv3")(x))
        x = relu(Conv(256, 3, padding=1, name="conv4")(x))
        x = relu(Conv(256, 3, padding=1, pool=Pool(3, 2), name="conv5")(x))
        return _two_dense_layers(_flat_grid(x, 6), training)

    @classmethod
    def checkpoint_names(cls) -> Mapping[str, tuple[str, ...]]:
        convs = {f"features.{index}": (f"conv{i}",) for i, index in enumerate((0, 3, 6, 8, 10), start=1)}
        return convs | {"classifier.1": ("dense1",), "classifier.4": ("dense2",), "classifier.6": (OUTPUT_LAYER,)}


class VGG16(Network):
    """VGG-16 without batch norm, for sides of 32 and up.

    Examples:
        >>> network = jiqa.models.VGG16()
        >>> images = jnp.zeros((2, 224, 224, 3))
        >>> outputs, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), images)
        >>> outputs.shape
        (2, 1)
    """

    dropout: float = 0.5

    smallest_side: ClassVar[int] = 32

    def features(self, x: Array, training: Training | None) -> Array:
        for block, (width, depth) in enumerate(VGG_BLOCKS, start=1):
            for layer in range(1, depth + 1):
                pool = Pool(2, 2) if layer == depth else None
                x = relu(Conv(width, 3, padding=1, pool=pool, name=f"conv{block}_{layer}")(x))
        return _two_dense_layers(_flat_grid(x, 7), training)

    @classmethod
    def checkpoint_names(cls) -> Mapping[str, tuple[str, ...]]:
        names = {"classifier.0": ("dense1",), "classifier.3": ("dense2",), "classifier.6": (OUTPUT_LAYER,)}
        index = 0
        for block, (_, depth) in enumerate(VGG_BLOCKS, start=1):
            for layer in range(1, depth + 1):
                names[f"features.{index}"] = (f"conv{block}_{layer}",)
                index += 2  # the convolution and its ReLU
            index += 1  # the pool
        return names


def _flat_grid(x: Array, side: int) -> Array:
    """Average to side x side cells and flatten channel by channel, as torchvision does, so its weights fit any crop."""

    def cells(size: int) -> Array:
        cell, position = np.ogrid[:side, :size]
        inside = (position >= cell * size // side) & (position < ceil_div((cell + 1) * size, side))
        return jnp.asarray(inside / inside.sum(axis=1, keepdims=True), x.dtype)

    if x.shape[1:3] != (side, side):
        x = jnp.einsum("ih,jw,nhwc->nijc", cells(x.shape[1]), cells(x.shape[2]), x)
    return jax.lax.collapse(x.transpose(0, 3, 1, 2), 1)


def _two_dense_layers(x: Array, training: Training | None) -> Array:
    x = Dropout(0.5)(relu(dense(4096, "dense1", x)), training)
    return relu(dense(4096, "dense2", x))
