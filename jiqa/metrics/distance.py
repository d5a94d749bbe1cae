"""What LPIPS and DISTS share: their inputs, their weights, and their way through a batch."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import safetensors.numpy
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jiqa import ops
from jiqa.metrics import backbones
from jiqa.metrics.backbones import Levels, Params
from jiqa.metrics.tiling import Moments, Tile
from jiqa.ops.checks import checked_mask, nan_if_off_scale
from jiqa.ops.cpu.chunks import in_chunks
from jiqa.ops.platforms import by_platform
from jiqa.support.devices import device_profile
from jiqa.support.errors import InputError
from jiqa.support.weights.torchvision import convolutions


class Formula(NamedTuple):
    """A metric in three steps: a backbone's features, the moments of local terms, and the distance.

    The functions are pure. Each takes the parameters first, and its arrays have one axis for the batch. A module
    applies them to whole images, and a scorer to tiles.
    """

    name: str  # of its coefficients
    backbone: str
    levels: Levels
    smallest_side: int
    moments: Callable[..., Moments]  # of the features of both sides, and each level's mask or None
    distance: Callable[..., Array]  # from the moments
    local: Callable[..., list[Array]]  # each level's share of it at each place, from both features and the moments

    @property
    def pixels_in_a_call(self) -> int:
        profile = device_profile()
        return profile.alexnet_call_pixels if self.backbone == "alexnet" else profile.vgg16_call_pixels

    def tiles(self, size: tuple[int, ...]) -> list[Tile]:
        profile = device_profile()
        longest = profile.alexnet_tile_side if self.backbone == "alexnet" else profile.vgg16_tile_side
        return backbones.feature_tiles(size, longest)


class Distance(nn.Module, kw_only=True):
    """The distance of images from their references: 0 for equal ones, and higher for worse.

    Attributes:
        dtype: The type that the backbone computes in. Weights and the distance stay float32.
    """

    dtype: DTypeLike = jnp.float32

    _coefficients: ClassVar[tuple[str, ...]]

    @property
    def _formula(self) -> Formula:
        raise NotImplementedError

    def __call__(self, images: ArrayLike, reference: ArrayLike, mask: ArrayLike | None = None) -> Array:
        """Measure the distance. The features of a single reference are computed once.

        Args:
            images: `[..., height, width, 3]`, uint8 or float in 0-1.
            reference: Of the same shape; or one `[height, width, 3]` for all.
            mask: `[height, width]` or `[..., height, width]`, true where the images are to be compared.

        Returns:
            `[...]`, with a gradient for both sides.
        """
        formula = self._formula
        each, batch_shape = _batch(formula, images, reference, mask)
        cpu, plain = (partial(_distances, formula, self.dtype, on_cpu) for on_cpu in (True, False))
        return nan_if_off_scale(by_platform(self._params(), each, cpu=cpu, plain=plain).reshape(batch_shape), reference)

    def map(self, images: ArrayLike, reference: ArrayLike) -> Array:
        """Show where the distance arises.

        Args:
            images: `[..., height, width, 3]`, uint8 or float in 0-1.
            reference: Of the same shape; or one `[height, width, 3]` for all.

        Returns:
            `[..., height, width]`, with a mean close to the distance.
        """
        formula = self._formula
        each, batch_shape = _batch(formula, images, reference, None)
        params = self._params()
        x, y = (backbones.features(formula.levels, params, each[side], self.dtype) for side in ("images", "reference"))
        local = formula.local(params, x, y, formula.moments(params, x, y, [None] * len(x)))
        size = each["images"].shape[1:3]
        return nan_if_off_scale(summed_at(local, size).reshape(*batch_shape, *size), reference)

    @nn.nowrap
    def pretrained(self, weights: str | Path | None = None) -> dict[str, Any]:
        """Load the published metric: an ImageNet backbone, and its authors' coefficients.

        Args:
            weights: A `.pth` or `.safetensors` file in torchvision's layout, or a hub name. By default, torchvision's
                own weights are taken from a cache, or else downloaded.

        Returns:
            The variables for `apply`.
        """
        formula = self._formula
        shipped = safetensors.numpy.load(files(__package__).joinpath("coefficients.safetensors").read_bytes())
        coefficients = {name: shipped[f"{formula.name}/{name}"] for name in self._coefficients}
        shapes = backbones.kernel_shapes(formula.levels)
        layers = convolutions(formula.backbone, shapes, backbones.torchvision_names(formula.levels), weights)
        return {"params": jax.tree.map(jnp.asarray, layers | coefficients)}

    @nn.compact
    def _params(self) -> Params:
        levels = self._formula.levels
        params: dict[str, Any] = {}
        for name, shape in backbones.kernel_shapes(levels).items():
            params[name] = _Layer(shape, name=name)()
        channels = sum(backbones.widths(levels))
        for name in self._coefficients:
            params[name] = self.param(name, nn.initializers.constant(0.1), (channels,))
        return params


class _Layer(nn.Module):
    shape: tuple[int, ...]

    @nn.compact
    def __call__(self) -> Params:
        start = nn.initializers.zeros if self.has_variable("params", "kernel") else nn.initializers.he_normal()
        kernel = self.param("kernel", start, self.shape)
        return {"kernel": kernel, "bias": self.param("bias", nn.initializers.zeros, self.shape[-1:])}


def _batch(
    formula: Formula, images: ArrayLike, reference: ArrayLike, mask: ArrayLike | None
) -> tuple[dict[str, Array], tuple[int, ...]]:
    """The arguments with one axis for the batch, and the shape that it had."""
    own = ops.checked_images(images)
    original = ops.checked_images(reference)
    side = formula.smallest_side
    if own.ndim < 3 or own.shape[-1] not in {1, 3} or min(own.shape[-3:-1]) < side or not own.size:
        raise InputError(f"{formula.name} takes [..., height, width, 3] of at least {side}x{side}; got {own.shape}.")
    if original.shape not in {own.shape, own.shape[-3:]}:
        shapes = f"{own.shape} and {original.shape}"
        raise InputError(f"The reference must have the shape of the images, or of one of them; got {shapes}.")
    size = own.shape[-3:-1]
    each = {
        name: jnp.broadcast_to(array, (*array.shape[:-1], 3)).reshape(-1, *size, 3)
        for name, array in {"images": own, "reference": original}.items()
    }
    if mask is not None:
        each["mask"] = jnp.broadcast_to(checked_mask(mask, own.shape), own.shape[:-1]).reshape(-1, *size)
    return each, own.shape[:-3]


def _distances(formula: Formula, dtype: DTypeLike, on_cpu: bool, params: Params, each: Params) -> Array:
    count, height, width, _ = each["images"].shape
    chunk = min(max(formula.pixels_in_a_call // (height * width), 1), count) if on_cpu else count
    if on_cpu:
        plan = backbones.cpu_plan(formula.levels, chunk, (height, width))
        params = backbones.with_prepared_kernels(params, plan, for_gradients=True)
    shared: dict[str, Any] = {"params": params}
    each = dict(each)
    if len(each["reference"]) < count:
        shared["features"] = backbones.features(formula.levels, params, each.pop("reference"), dtype)
    return in_chunks(partial(_of_chunk, formula, dtype), chunk, shared, each)


def _of_chunk(formula: Formula, dtype: DTypeLike, shared: Params, each: Params) -> Array:
    params = shared["params"]
    x = backbones.features(formula.levels, params, each["images"], dtype)
    y = shared.get("features") or backbones.features(formula.levels, params, each["reference"], dtype)
    counted = backbones.masks(formula.levels, each["mask"]) if "mask" in each else [None] * len(x)
    return formula.distance(params, formula.moments(params, x, y, counted))


def summed_at(local: Sequence[Any], size: tuple[int, ...]) -> Array:
    """The levels' maps `[n, height, width]`, each enlarged to one size, and added."""
    enlarged = [jax.image.resize(plane, (len(plane), *size), "bilinear") for plane in local]
    return sum(enlarged[1:], enlarged[0])


def by_level(values: Array, features: Sequence[Array]) -> list[Array]:
    """Split a last axis that runs through the channels of all levels."""
    widths = [level.shape[-1] for level in features]
    return [values[..., sum(widths[:place]) : sum(widths[: place + 1])] for place in range(len(widths))]


def count_of(x: Array, counted: Array | None) -> Array:
    """`[n, 1]`: the places of `x` that count."""
    if counted is None:
        return jnp.full((len(x), 1), x.shape[1] * x.shape[2], jnp.float32)
    return counted.sum(axis=(1, 2))[:, None].astype(jnp.float32)


def mean_of(x: Array, counted: Array | None) -> Array:
    """`[n, channels]`: over the places that count, and 0 if there are none."""
    total = (x if counted is None else jnp.where(counted[..., None], x, 0)).sum(axis=(1, 2))
    return total / jnp.maximum(count_of(x, counted), 1)
