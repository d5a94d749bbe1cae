"""A network in which part of ResNet-18 sees a crop reduced, and block spectra see its finest detail."""

from collections.abc import Mapping
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa import ops
from jiqa.models.layers import Training
from jiqa.models.network import HEADS, Network
from jiqa.models.resnet import resnet18_names, resnet18_steps
from jiqa.ops import mean_and_variance

_BLOCKS = ("layer1_0", "layer2_0", "layer3_0", "layer3_1")
_KEPT, _OF = 3, 7  # the share of its height and width at which ResNet-18 sees an image
_LUMA = (0.299, 0.587, 0.114)
_SIDE = 8  # of the blocks that spectra are taken of
_FAINTEST = 0.3 / 255  # about what rounding to bytes leaves
_POWERS = (0.5, 1.0, -0.5)  # of the means over blocks: the first two lean to the sharpest, the last to the flattest
_LEVEL_WEIGHT = 0.3  # a spectrum's height says more of the content, and less of the quality, than its slopes do
_WAVES, _WAVE_START = 1024, nn.initializers.variance_scaling(4.0, "fan_in", "normal")


class TwoScale(Network):
    """A small network that looks at two scales, with features that are made for a linear fit.

    They are statistics of four blocks of ResNet-18, and random Fourier features of the luma's spectra. Its batch norm
    always uses the stored statistics.

    Examples:
        >>> network = jiqa.models.TwoScale()
        >>> images = jnp.zeros((2, 336, 336, 3))
        >>> outputs, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), images)
        >>> outputs.shape
        (2, 1)
    """

    smallest_side: ClassVar[int] = 32
    own_layers: ClassVar[tuple[str, ...]] = (*HEADS, "waves")

    def features(self, x: Array, training: Training | None) -> Array:
        statistics = []
        for inner, residual, output in resnet18_steps(super()._normalised(_reduced(x)), _BLOCKS):
            sizes = (*_mean_and_deviation(output), _mean_and_deviation(residual)[1])
            statistics += [_mean_and_deviation(inner)[0], *(jnp.sqrt(size + 1e-4) for size in sizes)]
        phases = nn.Dense(_WAVES, use_bias=False, kernel_init=_WAVE_START, name="waves")(_spectral_shape(_luma(x)))
        return jnp.concatenate([*statistics, jnp.cos(phases), jnp.sin(phases)], axis=-1)

    @nn.nowrap
    def _normalised(self, images: ArrayLike) -> Array:
        """Only to 0-1. The rest waits until the image is reduced, and has a fifth of the pixels."""
        x = ops.to_unit_range(images)
        return x.reshape(-1, *x.shape[-3:])

    @classmethod
    def checkpoint_names(cls) -> Mapping[str, tuple[str, ...]]:
        return resnet18_names(_BLOCKS)


def _reduced(x: Array) -> Array:
    """Each new pixel is the mean over its area."""
    overlaps = np.eye(_KEPT).repeat(_OF, axis=1).reshape(_KEPT, _OF, _KEPT).sum(axis=2) / _OF
    rows, columns = x.shape[1] // _OF, x.shape[2] // _OF
    x = x[:, : rows * _OF, : columns * _OF].reshape(-1, _OF, columns * _OF * 3)
    lines = [sum(share * x[:, i : i + 1] for i, share in enumerate(shares) if share) for shares in overlaps.tolist()]
    x = jnp.concatenate(lines, axis=1).reshape(-1, _OF * 3) @ np.float32(np.kron(overlaps.T, np.eye(3)))
    return x.reshape(-1, rows * _KEPT, columns * _KEPT, 3)


def _luma(x: Array) -> Array:
    """Of whole blocks. It takes several pixels at a time, since an axis of three does not vectorise."""
    height, width = x.shape[1], x.shape[2] // _SIDE * _SIDE
    luma = x[:, :, :width].reshape(-1, _SIDE * 3) @ np.float32(np.kron(np.eye(_SIDE), _LUMA).T)
    return luma.reshape(-1, height, width)


def _mean_and_deviation(x: Array) -> tuple[Array, Array]:
    mean, variance = mean_and_variance(x)
    return mean, jnp.sqrt(variance + 1e-8)


def _spectral_shape(luma: Array) -> Array:
    """[n, 50]: five statistics over the blocks, each as six slopes, a direction, two heights and a brightness."""
    bands = _bands(luma)
    power_means = [jnp.log(jnp.exp(power * bands).mean(axis=(1, 2))) / power for power in _POWERS]
    pooled = jnp.concatenate([part[:, None] for part in (*_mean_and_deviation(bands), *power_means)], axis=1)
    down, across, brightness = pooled[..., : _SIDE - 1], pooled[..., _SIDE - 1 : -1], pooled[..., -1:]
    rings = (down + across) / 2
    levels = _LEVEL_WEIGHT * jnp.concatenate([rings[..., :1], rings[..., -1:], brightness], axis=-1)
    shape = jnp.concatenate([rings[..., 1:] - rings[..., :-1], (down - across).mean(-1, keepdims=True), levels], -1)
    return shape.reshape(-1, shape.shape[1] * shape.shape[2])


def _bands(luma: Array) -> Array:
    """[n, rows, columns, 15] of each block's cosine transform: the log energy at seven frequencies down the image, at
    seven across it, and the constant term."""
    rows, columns = luma.shape[1] // _SIDE, luma.shape[2] // _SIDE
    blocks = luma[:, : rows * _SIDE, : columns * _SIDE].reshape(-1, rows, _SIDE, columns, _SIDE).swapaxes(2, 3)
    cosines = np.cos(np.pi / _SIDE * np.outer(np.arange(_SIDE) + 0.5, np.arange(_SIDE)))
    cosines /= np.linalg.norm(cosines, axis=0)
    spectra = blocks.reshape(-1, rows, columns, _SIDE**2) @ np.float32(np.kron(cosines, cosines))
    u, v = np.indices((_SIDE, _SIDE)).reshape(2, -1, 1)
    frequencies = np.arange(1, _SIDE)
    members = np.hstack([(u == frequencies) & (u > v), (v == frequencies) & (v > u)])
    energy = jnp.square(spectra) @ np.float32(members / members.sum(axis=0))
    return jnp.concatenate([jnp.log(energy + _FAINTEST**2), spectra[..., :1]], axis=-1)
