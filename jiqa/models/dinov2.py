"""DINOv2-small (Oquab and others, 2023), with statistics of all twelve layers as its features."""

from collections.abc import Mapping
from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.models.layers import Training
from jiqa.models.network import Network
from jiqa.models.pooling import mean_and_log_deviation

_PATCH, _WIDTH, _HEADS, _DEPTH = 14, 384, 6, 12
_TRAINED_GRID = 37
_START = nn.initializers.normal(0.02)


def _cubic_weights(count: int) -> np.ndarray:
    """[count, trained grid]: PyTorch's bicubic interpolation, which the positions' embedding is resized by."""
    places = (np.arange(count) + 0.5) * _TRAINED_GRID / count - 0.5
    taps = np.floor(places)[:, None] + np.arange(-1, 3)
    t = np.abs(taps - places[:, None])
    weights = np.where(t <= 1, (1.25 * t - 2.25) * t**2 + 1, -0.75 * (((t - 5) * t + 8) * t - 4))
    return np.einsum("ct,ctg->cg", weights, np.eye(_TRAINED_GRID)[taps.clip(0, _TRAINED_GRID - 1).astype(int)])


class _Embeddings(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        n, rows, columns = x.shape[0], x.shape[1] // _PATCH, x.shape[2] // _PATCH
        patches = x[:, : rows * _PATCH, : columns * _PATCH].reshape(n, rows, _PATCH, columns, _PATCH * 3)
        patches = patches.transpose(0, 1, 3, 2, 4).reshape(n, rows * columns, _PATCH**2 * 3)
        kernel = self.param("kernel", _START, (_PATCH, _PATCH, 3, _WIDTH)).reshape(-1, _WIDTH).astype(x.dtype)
        bias = self.param("bias", nn.initializers.zeros, (_WIDTH,))
        positions = self.param("position_embeddings", _START, (1, 1 + _TRAINED_GRID**2, _WIDTH))
        down, across = (jnp.asarray(_cubic_weights(count), jnp.float32) for count in (rows, columns))
        grid = across[None] @ (down @ positions[0, 1:].reshape(_TRAINED_GRID, -1)).reshape(rows, _TRAINED_GRID, _WIDTH)
        first = self.param("cls_token", _START, (1, 1, _WIDTH)) + positions[:, :1]
        tokens = patches @ kernel + grid.reshape(1, -1, _WIDTH) + bias[None, None]
        return jnp.concatenate([jnp.broadcast_to(first, (n, 1, _WIDTH)), tokens], axis=1)


class _LayerScale(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        return x * self.param("lambda1", nn.initializers.ones, (_WIDTH,))[None]


class _Layer(nn.Module):
    dtype: jax.typing.DTypeLike

    @nn.compact
    def __call__(self, tokens: Array) -> tuple[Array, Array]:
        """The new tokens, and the hidden units of each."""

        def dense(width: int, name: str, x: Array) -> Array:
            return nn.Dense(width, dtype=self.dtype, name=name)(x)

        def by_head(x: Array) -> Array:
            return x.reshape(*tokens.shape[:2], _HEADS, _WIDTH // _HEADS).transpose(0, 2, 1, 3)

        x = tokens.reshape(-1, _WIDTH)
        y = nn.LayerNorm(name="norm1")(x)
        query, key, value = (by_head(dense(_WIDTH, name, y)) for name in ("query", "key", "value"))
        shares = jax.nn.softmax((query * (_WIDTH // _HEADS) ** -0.5 @ key.mT).astype(jnp.float32))
        y = (shares.astype(value.dtype) @ value).transpose(0, 2, 1, 3).reshape(-1, _WIDTH)
        x += _LayerScale(name="layer_scale1")(dense(_WIDTH, "mix", y))
        hidden = nn.gelu(dense(4 * _WIDTH, "fc1", nn.LayerNorm(name="norm2")(x)), approximate=False)
        x += _LayerScale(name="layer_scale2")(dense(_WIDTH, "fc2", hidden))
        return x.reshape(tokens.shape), hidden.reshape(*tokens.shape[:2], 4 * _WIDTH)


def layers(x: Array, depth: int) -> list[tuple[Array, Array]]:
    """The tokens and hidden units of the first layers, with the class token first. Call it in a compact module."""
    tokens = _Embeddings(name="embeddings")(x)
    outputs = []
    for number in range(depth):
        tokens, hidden = _Layer(x.dtype, name=f"layer{number}")(tokens)
        outputs.append((tokens, hidden))
    return outputs


class DINOv2Small(Network):
    """DINOv2-small, with features that are made for a linear fit.

    They are each layer's class token, the mean and log deviation of each layer's patch tokens, and the log deviation
    of the hidden units in the last six layers. Pixels beyond the last whole patch of 14x14 are not used.

    Examples:
        >>> network = jiqa.models.DINOv2Small()
        >>> images = jnp.zeros((2, 224, 224, 3))
        >>> outputs, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), images)
        >>> outputs.shape
        (2, 1)
    """

    output_std: float | None = 1e-4

    smallest_side: ClassVar[int] = 2 * _PATCH

    def features(self, x: Array, training: Training | None) -> Array:
        statistics = []
        for number, (tokens, hidden) in enumerate(layers(x, _DEPTH)):
            seen = nn.LayerNorm(name="norm")(tokens) if number == _DEPTH - 1 else tokens
            statistics += [seen[:, 0], *mean_and_log_deviation(seen[:, 1:])]
            if number >= _DEPTH // 2:
                statistics.append(mean_and_log_deviation(hidden[:, 1:])[1])
        return jnp.concatenate(statistics, axis=-1)

    @classmethod
    def checkpoint_names(cls) -> Mapping[str, tuple[str, ...]]:
        """The layers' names in Hugging Face's transformers, and their paths here."""
        parts = {name: name for name in ("norm1", "norm2", "layer_scale1", "layer_scale2")}
        parts |= {f"attention.attention.{name}": name for name in ("query", "key", "value")}
        parts |= {"attention.output.dense": "mix", "mlp.fc1": "fc1", "mlp.fc2": "fc2"}
        names: dict[str, tuple[str, ...]] = {
            f"encoder.layer.{number}.{theirs}": (f"layer{number}", ours)
            for number in range(_DEPTH)
            for theirs, ours in parts.items()
        }
        embeddings = dict.fromkeys(("embeddings", "embeddings.patch_embeddings.projection"), ("embeddings",))
        return names | embeddings | {"layernorm": ("norm",)}
