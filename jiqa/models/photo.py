"""The photo models' networks: a backbone judges a photograph at viewing size, and the fault finder its damage."""

from collections.abc import Mapping
from functools import cache
from itertools import chain
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jiqa import ops
from jiqa.models import mobilenet
from jiqa.models.faults import FaultFinder
from jiqa.models.layers import Training
from jiqa.models.network import HEADS, Network, normalised
from jiqa.models.resnet import resnet18_names, resnet18_steps
from jiqa.models.sheet_parts import SHEET_SIZE, SIDE, VIEWS, patches_of, thumbnails_of, views_of
from jiqa.models.transformer import DINOV2_SMALL, SIGLIP_BASE, Activations
from jiqa.ops import mean_and_log_deviation, mean_and_variance
from jiqa.support.errors import InputError
from jiqa.support.faults import FAULTS
from jiqa.support.weights.torchvision import IMAGENET_MEAN, IMAGENET_STD

FINDER = "faults"  # its layer's name
FINDINGS = 2 * len(FAULTS) + 1
_OVERVIEW_SHARE = 0.35
_FIRST_SIGLIP_LAYER = 4  # whose statistics count; the middle layers agree best with people
_SIGLIP_DEPTH = 9  # of its 12 layers; the last three say nothing more of quality
_FIRST_DINOV2_LAYER = 6
_DINOV2_DEPTH = 10
_DINOV2 = "dinov2"  # its layer's name
_FIRST_MOBILENET_BLOCK = 6
_RESNET_BLOCKS = ("layer1_0", "layer1_1", "layer2_0", "layer2_1", "layer3_0", "layer3_1")


class PhotoNetwork(Network):
    """Maps sheets `[..., 2016, 224, 3]` to `[..., 14]`.

    Those are the quality at viewing size, the logits of the six faults' severities, and the logits of which fault is
    the worst, with none last. The features end with the same 13 logits, which the last layer passes by.
    """

    output_std: float | None = 1e-4

    takes_sheets: ClassVar[bool] = True
    own_layers: ClassVar[tuple[str, ...]] = (*HEADS, FINDER)

    def input_size(self, crop: int) -> tuple[int, int]:
        return SHEET_SIZE

    def statistics(self, views: Array) -> list[Array]:
        """From `[n, 5, 224, 224, 3]`, some of `[5 * n, width]`."""
        raise NotImplementedError

    def features(self, x: Array, training: Training | None) -> Array:
        by_view = jnp.concatenate(self.statistics(views_of(x)), axis=-1)
        shares = np.array([_OVERVIEW_SHARE, *[(1 - _OVERVIEW_SHARE) / (VIEWS - 1)] * (VIEWS - 1)], np.float32)
        pooled = (by_view.reshape(-1, VIEWS, by_view.shape[-1]) * shares[None, :, None]).sum(axis=1)
        found = FaultFinder(name=FINDER)(ops.to_unit_range(thumbnails_of(x)), ops.to_unit_range(patches_of(x)))
        return jnp.concatenate([pooled, found.severity_logits, found.fault_logits], axis=-1)

    def head(self, features: Array, training: Training | None) -> Array:
        quality = super().head(features[:, :-FINDINGS], training)
        return jnp.concatenate([quality, features[:, -FINDINGS:]], axis=-1)

    def _normalised(self, images: ArrayLike) -> Array:
        """Do nothing here: the views are normalised once the sheet is taken apart."""
        sheets = jnp.asarray(images)
        if sheets.shape[-3:-1] != SHEET_SIZE:
            raise InputError(f"{type(self).__name__} takes sheets of {SHEET_SIZE}; got {sheets.shape}. Use its scorer.")
        return sheets.reshape(-1, SHEET_SIZE[0], SIDE, 3)


class PhotoSigLIP(PhotoNetwork):
    """The mean and the log deviation of the tokens and of the hidden units, in SigLIP's layers 5 to 9."""

    def statistics(self, views: Array) -> list[Array]:
        statistics: list[Array] = []
        for tokens, hidden in self._siglip_layers(views):
            statistics += [*mean_and_log_deviation(tokens), *mean_and_log_deviation(hidden)]
        return statistics

    @nn.nowrap
    def _siglip_layers(self, views: Array) -> list[Activations]:
        x = normalised(views, self.mean, self.std, self.dtype)
        return SIGLIP_BASE.layers(x, _SIGLIP_DEPTH)[_FIRST_SIGLIP_LAYER:]

    @classmethod
    @cache  # `reads` asks for each tensor
    def checkpoint_names(cls) -> Mapping[str, tuple[str, ...]]:
        return SIGLIP_BASE.checkpoint_names(_SIGLIP_DEPTH)

    @classmethod
    def reads(cls, tensor_name: str) -> bool:
        """Two thirds of SigLIP's file are the text tower and the last layers."""
        return tensor_name.rpartition(".")[0] in cls.checkpoint_names()


class PhotoTransformers(PhotoSigLIP):
    """Half of SigLIP's statistics, and those of DINOv2-small's layers 7 to 10. The errors of the two partly cancel."""

    def statistics(self, views: Array) -> list[Array]:
        statistics = []
        for tokens, hidden in self._siglip_layers(views):
            statistics += [mean_and_log_deviation(tokens)[0], mean_and_log_deviation(hidden)[1]]
        return statistics + _DINOv2Statistics(self.dtype, name=_DINOV2)(views)

    @classmethod
    @cache
    def checkpoint_names(cls) -> Mapping[str, tuple[str, ...]]:
        names = {name: (_DINOV2, *path) for name, path in DINOV2_SMALL.checkpoint_names(_DINOV2_DEPTH).items()}
        return names | SIGLIP_BASE.checkpoint_names(_SIGLIP_DEPTH)


class _DINOv2Statistics(nn.Module):
    dtype: DTypeLike

    @nn.compact
    def __call__(self, views: Array) -> list[Array]:
        # The network's own preprocessing is SigLIP's.
        x = normalised(views, IMAGENET_MEAN, IMAGENET_STD, self.dtype)
        statistics: list[Array] = []
        for tokens, hidden in DINOV2_SMALL.layers(x, _DINOV2_DEPTH)[_FIRST_DINOV2_LAYER:]:
            for units in (tokens, hidden):
                statistics += mean_and_log_deviation(units[:, 1:])
            statistics.append(tokens[:, 0])
        return statistics


class PhotoMobileNet(PhotoNetwork):
    """The mean and the root of the deviation at every step of MobileNetV4-Conv-Small's last six blocks."""

    def statistics(self, views: Array) -> list[Array]:
        blocks = mobilenet.blocks(normalised(views, self.mean, self.std, self.dtype))
        statistics = []
        for step in chain.from_iterable(blocks[_FIRST_MOBILENET_BLOCK:]):
            mean, variance = mean_and_variance(step)
            statistics += [mean, (variance + 1e-8) ** 0.25]
        return statistics

    @classmethod
    def checkpoint_names(cls) -> Mapping[str, tuple[str, ...]]:
        return mobilenet.checkpoint_names()


class PhotoResNet(PhotoNetwork):
    """Means and deviations in the first six blocks of ResNet-18, whose batch norm keeps to its stored statistics."""

    def statistics(self, views: Array) -> list[Array]:
        x = normalised(views, self.mean, self.std, self.dtype)
        statistics = []
        for inner, residual, output in resnet18_steps(x, _RESNET_BLOCKS):
            statistics.append(jnp.sqrt(mean_and_variance(output)[0] + 1e-4))
            statistics += [(mean_and_variance(branch)[1] + 1e-8) ** 0.25 for branch in (inner, residual)]
        return statistics

    @classmethod
    def checkpoint_names(cls) -> Mapping[str, tuple[str, ...]]:
        return resnet18_names(_RESNET_BLOCKS)
