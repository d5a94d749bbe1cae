"""MobileNetV4-Conv-Small (Qin et al., 2024), without its head. Its batch norm keeps to the stored statistics."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
from jaxtyping import Array

from jiqa.models.layers import BatchNorm, Conv
from jiqa.models.network import LEFT_OUT
from jiqa.ops import depthwise_conv, intermediates, relu


class _Shape(NamedTuple):
    """A block's. A side of 0 leaves that depthwise convolution out."""

    first_side: int
    hidden: int
    middle_side: int
    width: int
    stride: int = 1


# By their names in timm's checkpoint. A plain layer has a width, a side and a stride.
_PLAIN = {"0.0": (32, 3, 2), "0.1": (32, 1, 1), "1.0": (96, 3, 2), "1.1": (64, 1, 1)}
_BLOCKS = {
    "2.0": _Shape(5, 192, 5, 96, stride=2),
    "2.1": _Shape(0, 192, 3, 96),
    "2.2": _Shape(0, 192, 3, 96),
    "2.3": _Shape(0, 192, 3, 96),
    "2.4": _Shape(0, 192, 3, 96),
    "2.5": _Shape(3, 384, 0, 96),
    "3.0": _Shape(3, 576, 3, 128, stride=2),
    "3.1": _Shape(5, 512, 5, 128),
    "3.2": _Shape(0, 512, 5, 128),
    "3.3": _Shape(0, 384, 5, 128),
    "3.4": _Shape(0, 512, 3, 128),
    "3.5": _Shape(0, 512, 3, 128),
}
_HEAD = ("blocks.4.0.conv", "blocks.4.0.bn1", "conv_head", "norm_head", "classifier")


class _NormalisedConv(nn.Module):
    width: int
    side: int = 1
    stride: int = 1

    @nn.compact
    def __call__(self, x: Array) -> Array:
        conv = Conv(self.width, self.side, stride=self.stride, padding=self.side // 2, use_bias=False, name="conv")
        return BatchNorm(name="bn").of_conv(conv, x, None)


class _NormalisedDepthwise(nn.Module):
    side: int
    stride: int = 1

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel, _ = Conv(x.shape[-1], self.side, use_bias=False, name="conv").weights(inputs=1)
        return BatchNorm(name="bn")(depthwise_conv(x, kernel.astype(x.dtype), stride=self.stride), None)


class _Block(nn.Module):
    shape: _Shape

    @nn.compact
    def __call__(self, x: Array) -> list[Array]:
        """What each of its convolutions gives, and the sum with its input if it has one. The last is its output."""
        shape = self.shape
        layers: list[Callable[[Array], Array]] = []
        if shape.first_side:
            layers.append(_NormalisedDepthwise(shape.first_side, name="dw_start"))
        layers.append(_with_relu(_NormalisedConv(shape.hidden, name="pw_exp")))
        if shape.middle_side:
            layers.append(_with_relu(_NormalisedDepthwise(shape.middle_side, shape.stride, name="dw_mid")))
        layers.append(_NormalisedConv(shape.width, name="pw_proj"))
        if shape.stride == 1:
            layers.append(lambda residual: x + residual)
        return list(intermediates(layers, x))


def _with_relu(layer: nn.Module) -> Callable[[Array], Array]:
    return lambda x: relu(layer(x))


def blocks(x: Array) -> list[list[Array]]:
    """The steps of each of the twelve blocks. Call it within a compact module."""
    stem = _NormalisedConv(32, 3, 2, name="stem")
    plain = [_NormalisedConv(*form, name=_layer(place)) for place, form in _PLAIN.items()]
    *_, x = intermediates(map(_with_relu, [stem, *plain]), x)
    outputs = []
    for place, shape in _BLOCKS.items():
        outputs.append(_Block(shape, name=_layer(place))(x))
        x = outputs[-1][-1]
    return outputs


def checkpoint_names() -> dict[str, tuple[str, ...]]:
    names: dict[str, tuple[str, ...]] = {"conv_stem": ("stem", "conv"), "bn1": ("stem", "bn")}
    for place in _PLAIN:
        names[f"blocks.{place}.conv"] = (_layer(place), "conv")
        names[f"blocks.{place}.bn1"] = (_layer(place), "bn")
    for place in _BLOCKS:
        for part in ("dw_start", "pw_exp", "dw_mid", "pw_proj"):
            names |= {f"blocks.{place}.{part}.{kind}": (_layer(place), part, kind) for kind in ("conv", "bn")}
    return names | dict.fromkeys(_HEAD, LEFT_OUT)


def _layer(place: str) -> str:
    return f"block{place.replace('.', '_')}"
