"""Vision transformers: one block, and the two families that are built from it.

Those are DINOv2 (Oquab and others, 2023), and the image tower of SigLIP (Zhai and others, 2023).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jiqa.models.layers import Training
from jiqa.models.network import Network
from jiqa.ops import mean_and_log_deviation

_START = nn.initializers.normal(0.02)


class Activations(NamedTuple):
    """What a block gives. Any class token is the first."""

    tokens: Array  # [n, tokens, width]
    hidden: Array  # [n, tokens, hidden width]: the perceptron's units


class Name(NamedTuple):
    """A layer's."""

    published: str  # in Hugging Face's transformers
    saved: str  # in our variables, and so in saved models


class BlockNames(NamedTuple):
    attention_norm: Name
    query: Name
    key: Name
    value: Name
    projection: Name
    mlp_norm: Name
    hidden: Name = Name("mlp.fc1", "fc1")
    output: Name = Name("mlp.fc2", "fc2")
    attention_scale: Name | None = None  # of LayerScale, in a family that has it
    mlp_scale: Name | None = None


@dataclass(frozen=True, kw_only=True)
class Transformer:
    """A vision transformer's sizes, and what sets its family apart."""

    patch: int  # its side, in pixels
    grid: int  # the patches along a side that it has learnt positions for
    width: int
    hidden_width: int
    heads: int
    activation: Callable[[Array], Array]
    embed: Callable[["Transformer", Array], Array]  # from images to tokens
    embedding_names: tuple[Name, ...]
    block_prefix: str  # before a block's number, in its published name
    block_names: BlockNames

    def layers(self, x: Array, depth: int) -> list[Activations]:
        """What the first blocks give for normalised images, computed in their type. Call it in a compact module."""
        tokens = self.embed(self, x)
        outputs = []
        for number in range(depth):
            outputs.append(Block(self, x.dtype, name=f"layer{number}")(tokens))
            tokens = outputs[-1].tokens
        return outputs

    def checkpoint_names(self, depth: int) -> dict[str, tuple[str, ...]]:
        """The published name of each layer that `layers` makes, and its path here."""
        names: dict[str, tuple[str, ...]] = {name.published: (name.saved,) for name in self.embedding_names}
        for number in range(depth):
            for name in filter(None, self.block_names):
                names[f"{self.block_prefix}.{number}.{name.published}"] = (f"layer{number}", name.saved)
        return names


class Block(nn.Module):
    """Self-attention and then a perceptron, each after a layer norm and inside a residual connection."""

    config: Transformer
    dtype: DTypeLike

    @nn.compact
    def __call__(self, tokens: Array) -> Activations:
        config = self.config
        names = config.block_names
        count = tokens.shape[1]
        head_width = config.width // config.heads

        def dense(name: Name, width: int, x: Array) -> Array:
            return nn.Dense(width, dtype=self.dtype, name=name.saved)(x)

        def by_head(name: Name, x: Array) -> Array:
            return dense(name, config.width, x).reshape(-1, count, config.heads, head_width).transpose(0, 2, 1, 3)

        def scaled(name: Name | None, x: Array) -> Array:
            return _LayerScale(name=name.saved)(x) if name else x

        x = tokens.reshape(-1, config.width)
        y = nn.LayerNorm(name=names.attention_norm.saved)(x)
        y = _attention(by_head(names.query, y), by_head(names.key, y), by_head(names.value, y))
        y = y.transpose(0, 2, 1, 3).reshape(-1, config.width)
        x += scaled(names.attention_scale, dense(names.projection, config.width, y))

        y = nn.LayerNorm(name=names.mlp_norm.saved)(x)
        hidden = config.activation(dense(names.hidden, config.hidden_width, y))
        x += scaled(names.mlp_scale, dense(names.output, config.width, hidden))
        return Activations(x.reshape(tokens.shape), hidden.reshape(-1, count, config.hidden_width))


def _attention(query: Array, key: Array, value: Array) -> Array:
    """softmax(Q K' / sqrt(d)) V, for `[n, heads, tokens, d]`."""
    shares = jax.nn.softmax((query * query.shape[-1] ** -0.5 @ key.mT).astype(jnp.float32))
    return shares.astype(value.dtype) @ value


class _LayerScale(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        return x * self.param("lambda1", nn.initializers.ones, (x.shape[-1],))[None]


def _patches(x: Array, side: int) -> Array:
    """`[n, patches, side * side * 3]`, without the pixels beyond the last whole patch."""
    rows, columns = x.shape[1] // side, x.shape[2] // side
    patches = x[:, : rows * side, : columns * side].reshape(-1, rows, side, columns, side * 3)
    return patches.transpose(0, 1, 3, 2, 4).reshape(-1, rows * columns, side**2 * 3)


def _siglip_tokens(config: Transformer, x: Array) -> Array:
    """For images of the size that it was trained on, in -1 to 1."""
    tokens = _PatchEmbedding(config, name="patch_embedding")(x)
    positions = nn.Embed(config.grid**2, config.width, name="position_embedding").embedding
    return tokens + positions[None].astype(tokens.dtype)


class _PatchEmbedding(nn.Module):
    config: Transformer

    @nn.compact
    def __call__(self, x: Array) -> Array:
        side, width = self.config.patch, self.config.width
        patches = _patches(x, side)
        kernel = self.param("kernel", _START, (side, side, 3, width)).reshape(-1, width)
        bias = self.param("bias", nn.initializers.zeros, (width,))
        return patches @ kernel.astype(x.dtype) + bias[None, None].astype(x.dtype)


SIGLIP_BASE = Transformer(
    patch=16,
    grid=14,
    width=768,
    hidden_width=3072,
    heads=12,
    activation=partial(nn.gelu, approximate=True),
    embed=_siglip_tokens,
    embedding_names=(
        Name("vision_model.embeddings.patch_embedding", "patch_embedding"),
        Name("vision_model.embeddings.position_embedding", "position_embedding"),
    ),
    block_prefix="vision_model.encoder.layers",
    block_names=BlockNames(
        attention_norm=Name("layer_norm1", "layer_norm1"),
        query=Name("self_attn.q_proj", "q_proj"),
        key=Name("self_attn.k_proj", "k_proj"),
        value=Name("self_attn.v_proj", "v_proj"),
        projection=Name("self_attn.out_proj", "out_proj"),
        mlp_norm=Name("layer_norm2", "layer_norm2"),
    ),
)


def _dinov2_tokens(config: Transformer, x: Array) -> Array:
    """For images of any size: a class token and the patches, in float32."""
    return _DINOv2Embeddings(config, name="embeddings")(x)


class _DINOv2Embeddings(nn.Module):
    config: Transformer

    @nn.compact
    def __call__(self, x: Array) -> Array:
        side, grid, width = self.config.patch, self.config.grid, self.config.width
        rows, columns = x.shape[1] // side, x.shape[2] // side
        patches = _patches(x, side)
        kernel = self.param("kernel", _START, (side, side, 3, width)).reshape(-1, width).astype(x.dtype)
        bias = self.param("bias", nn.initializers.zeros, (width,))
        positions = self.param("position_embeddings", _START, (1, 1 + grid**2, width))
        down, across = (jnp.asarray(_cubic_weights(count, grid), jnp.float32) for count in (rows, columns))
        resized = across[None] @ (down @ positions[0, 1:].reshape(grid, -1)).reshape(rows, grid, width)
        first = self.param("cls_token", _START, (1, 1, width)) + positions[:, :1]
        tokens = patches @ kernel + resized.reshape(1, -1, width) + bias[None, None]
        return jnp.concatenate([jnp.broadcast_to(first, (x.shape[0], 1, width)), tokens], axis=1)


def _cubic_weights(count: int, grid: int) -> np.ndarray:
    """[count, grid]: PyTorch's bicubic interpolation, which the positions' embedding is resized by."""
    places = (np.arange(count) + 0.5) * grid / count - 0.5
    taps = np.floor(places)[:, None] + np.arange(-1, 3)
    t = np.abs(taps - places[:, None])
    weights = np.where(t <= 1, (1.25 * t - 2.25) * t**2 + 1, -0.75 * (((t - 5) * t + 8) * t - 4))
    return np.einsum("ct,ctg->cg", weights, np.eye(grid)[taps.clip(0, grid - 1).astype(int)])


DINOV2_SMALL = Transformer(
    patch=14,
    grid=37,
    width=384,
    hidden_width=1536,
    heads=6,
    activation=partial(nn.gelu, approximate=False),
    embed=_dinov2_tokens,
    embedding_names=(Name("embeddings", "embeddings"), Name("embeddings.patch_embeddings.projection", "embeddings")),
    block_prefix="encoder.layer",
    block_names=BlockNames(
        attention_norm=Name("norm1", "norm1"),
        query=Name("attention.attention.query", "query"),
        key=Name("attention.attention.key", "key"),
        value=Name("attention.attention.value", "value"),
        projection=Name("attention.output.dense", "mix"),
        mlp_norm=Name("norm2", "norm2"),
        attention_scale=Name("layer_scale1", "layer_scale1"),
        mlp_scale=Name("layer_scale2", "layer_scale2"),
    ),
)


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

    smallest_side: ClassVar[int] = 2 * DINOV2_SMALL.patch
    depth: ClassVar[int] = 12

    def features(self, x: Array, training: Training | None) -> Array:
        statistics = []
        for number, (tokens, hidden) in enumerate(DINOV2_SMALL.layers(x, self.depth)):
            seen = nn.LayerNorm(name="norm")(tokens) if number == self.depth - 1 else tokens
            statistics += [seen[:, 0], *mean_and_log_deviation(seen[:, 1:])]
            if number >= self.depth // 2:
                statistics.append(mean_and_log_deviation(hidden[:, 1:])[1])
        return jnp.concatenate(statistics, axis=-1)

    @classmethod
    def checkpoint_names(cls) -> Mapping[str, tuple[str, ...]]:
        """The layers' names in Hugging Face's transformers, and their paths here."""
        return DINOV2_SMALL.checkpoint_names(cls.depth) | {"layernorm": ("norm",)}
