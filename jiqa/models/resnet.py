"""Residual networks in torchvision's form, which strides in a bottleneck's 3x3 convolution."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from jiqa.models.layers import BatchNorm, Conv, Training
from jiqa.models.network import LEFT_OUT, OUTPUT_LAYER, Network
from jiqa.ops import intermediates, max_pool, relu


def _normalised_conv(x: Array, width: int, side: int, stride: int, suffix: str, training: Training | None) -> Array:
    conv = Conv(width, side, stride=stride, padding=side // 2, use_bias=False, name=f"conv{suffix}")
    return BatchNorm(name=f"bn{suffix}").of_conv(conv, x, training)


def _stem(x: Array, training: Training | None) -> Array:
    return relu(max_pool(_normalised_conv(x, 64, 7, 2, "1", training), 3, stride=2, padding=1))


class Block(nn.Module):
    width: int
    stride: int
    bottleneck: bool

    def __call__(self, x: Array, training: Training | None) -> Array:
        return self.steps(x, training)[-1]

    @nn.compact
    def steps(self, x: Array, training: Training | None) -> list[Array]:
        """What each convolution of the residual branch gives, normalised, and then what the block gives."""
        if self.bottleneck:
            layers = [(self.width, 1, 1), (self.width, 3, self.stride), (4 * self.width, 1, 1)]
        else:
            layers = [(self.width, 3, self.stride), (self.width, 3, 1)]
        branch: list[Array] = []
        for i, (width, side, stride) in enumerate(layers, start=1):
            branch.append(_normalised_conv(relu(branch[-1]) if branch else x, width, side, stride, str(i), training))
        if self.stride != 1 or x.shape[-1] != width:
            x = _normalised_conv(x, width, 1, self.stride, "_shortcut", training)
        return [*branch, relu(x + branch[-1])]


class _ResNet(Network):
    frozen_batch_norm: bool = False

    depths: ClassVar[tuple[int, ...]]
    bottleneck: ClassVar[bool]

    def features(self, x: Array, training: Training | None) -> Array:
        training = None if self.frozen_batch_norm else training
        x = _stem(x, training)
        for stage, depth in enumerate(self.depths):
            for block in range(depth):
                stride = 2 if stage > 0 and block == 0 else 1
                x = Block(64 << stage, stride, self.bottleneck, name=f"layer{stage + 1}_{block}")(x, training)
        return x.mean(axis=(1, 2), dtype=jnp.float32)

    @classmethod
    def checkpoint_names(cls) -> Mapping[str, tuple[str, ...]]:
        parts = {f"{kind}{i}": f"{kind}{i}" for kind in ("conv", "bn") for i in (1, 2, 3)}
        parts |= {"downsample.0": "conv_shortcut", "downsample.1": "bn_shortcut"}
        return {"conv1": ("conv1",), "bn1": ("bn1",), "fc": (OUTPUT_LAYER,)} | {
            f"layer{stage}.{block}.{theirs}": (f"layer{stage}_{block}", ours)
            for stage, depth in enumerate(cls.depths, start=1)
            for block in range(depth)
            for theirs, ours in parts.items()
        }


class ResNet18(_ResNet):
    """ResNet-18, in torchvision's form.

    Attributes:
        frozen_batch_norm: Use the stored statistics in training too.

    Examples:
        >>> network = jiqa.models.ResNet18(frozen_batch_norm=True)
        >>> images = jnp.zeros((2, 64, 64, 3))
        >>> outputs, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), images)
        >>> outputs.shape
        (2, 1)
    """

    depths: ClassVar[tuple[int, ...]] = (2, 2, 2, 2)
    bottleneck: ClassVar[bool] = False


class BSPIQA(ResNet18):
    """ResNet-18 with a score head and a rank head. Its outputs are the score q, and the two values of W'x.

    Attributes:
        frozen_batch_norm: Use the stored statistics in training too.

    Examples:
        >>> network = jiqa.models.BSPIQA()
        >>> images = jnp.zeros((2, 64, 64, 3))
        >>> outputs, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), images)
        >>> outputs.shape
        (2, 3)
    """

    rank_head: bool = True


class ResNet50(_ResNet):
    """ResNet-50, in torchvision's form, as RRLRIQA and PQR use it.

    Attributes:
        frozen_batch_norm: Use the stored statistics in training too.

    Examples:
        >>> network = jiqa.models.ResNet50(outputs=5)
        >>> images = jnp.zeros((2, 64, 64, 3))
        >>> outputs, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), images)
        >>> outputs.shape
        (2, 5)
    """

    depths: ClassVar[tuple[int, ...]] = (3, 4, 6, 3)
    bottleneck: ClassVar[bool] = True


def resnet18_steps(x: Array, blocks: Sequence[str]) -> Iterator[list[Array]]:
    """The `Block.steps` of these blocks of ResNet-18, such as "layer2_0", with the stored statistics.

    The other blocks are left out. Go through them in a compact module.
    """
    layers: list[Callable[[Array], Any]] = [partial(_stem, training=None)]
    for name in blocks:
        stage, block = map(int, name.removeprefix("layer").split("_"))
        stride = 2 if stage > 1 and block == 0 else 1
        layers.append(partial(Block(32 << stage, stride, bottleneck=False, name=name).steps, training=None))
    return islice(intermediates(layers, x), 1, None)


def resnet18_names(blocks: Sequence[str]) -> Mapping[str, tuple[str, ...]]:
    """The `checkpoint_names` of a network that has only these blocks."""
    kept = {"conv1", "bn1", *blocks}
    return {name: path if path[0] in kept else LEFT_OUT for name, path in ResNet18.checkpoint_names().items()}
