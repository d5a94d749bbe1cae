"""AlexNet's and VGG-16's convolutions, as lists of steps whose geometry can be followed without running them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jiqa import ops
from jiqa.metrics.tiling import Tile, tiles_of
from jiqa.ops.cpu.channels import standardised
from jiqa.ops.cpu.fusion import unfused_on_cpu
from jiqa.ops.cpu.prepared_convolution import best_tile, prepare, prepared_conv
from jiqa.support.devices import device_profile
from jiqa.support.integers import ceil_div
from jiqa.support.weights.torchvision import IMAGENET_MEAN, IMAGENET_STD, VGG_BLOCKS

Params: TypeAlias = Mapping[str, Any]

_STRIDE = 16  # of the last levels, whose places must lie alike in a tile and in its image
_BEFORE = 112  # pixels that those places see beyond their own
_AFTER = 96


class Step(NamedTuple):
    """A convolution with its ReLU, or else a pool."""

    side: int
    stride: int = 1
    padding: int = 0
    name: str = ""
    outputs: int = 0
    pool: Callable[[Array], Array] | None = None

    def reduced(self, size: Any) -> Any:
        return (size + 2 * self.padding - self.side) // self.stride + 1


Levels: TypeAlias = tuple[tuple[Step, ...], ...]  # the features are read after each level's last step
Plan: TypeAlias = tuple[tuple[Step, int], ...]  # the layers that take Winograd's form on a CPU, and their tiles


def _overlapping_max_pool(x: Array) -> Array:
    return ops.max_pool(x, 3, stride=2)


def _max_pool(x: Array) -> Array:
    return ops.max_pool(x, 2, stride=2)


def _l2_pool(x: Array) -> Array:
    """The root of the mean square under a Hann window, which aliases less than a maximum."""
    _, height, width, _ = x.shape
    squares = jnp.pad(jnp.square(x.astype(jnp.float32)), ((0, 0), (1, 1), (1, 1), (0, 0)))
    rows = squares[:, 0:height:2] + 2 * squares[:, 1 : height + 1 : 2] + squares[:, 2 : height + 2 : 2]
    both = rows[:, :, 0:width:2] + 2 * rows[:, :, 1 : width + 1 : 2] + rows[:, :, 2 : width + 2 : 2]
    return jnp.sqrt(both / 16 + 1e-12).astype(x.dtype)


def _vgg(pool: Step) -> Levels:
    levels = []
    for block, (width, depth) in enumerate(VGG_BLOCKS, start=1):
        convs = tuple(Step(3, 1, 1, f"conv{block}_{layer}", width) for layer in range(1, depth + 1))
        levels.append(convs if block == 1 else (pool, *convs))
    return tuple(levels)


ALEXNET: Levels = (
    (Step(11, 4, 2, "conv1", 64),),
    (Step(3, 2, pool=_overlapping_max_pool), Step(5, 1, 2, "conv2", 192)),
    (Step(3, 2, pool=_overlapping_max_pool), Step(3, 1, 1, "conv3", 384)),
    (Step(3, 1, 1, "conv4", 256),),
    (Step(3, 1, 1, "conv5", 256),),
)
VGG = _vgg(Step(2, 2, pool=_max_pool))
VGG_WITH_L2_POOLS: Levels = ((), *_vgg(Step(3, 2, 1, pool=_l2_pool)))  # its first level is the image itself


def kernel_shapes(levels: Levels) -> dict[str, tuple[int, int, int, int]]:
    shapes = {}
    inputs = 3
    for step in (step for level in levels for step in level if not step.pool):
        shapes[step.name] = (step.side, step.side, inputs, step.outputs)
        inputs = step.outputs
    return shapes


def torchvision_names(levels: Levels) -> dict[str, str]:
    """Its layers are numbered in order, with each ReLU as one of its own."""
    names = {}
    number = 0
    for step in (step for level in levels for step in level):
        if not step.pool:
            names[step.name] = f"features.{number}"
        number += 1 if step.pool else 2
    return names


def widths(levels: Levels) -> list[int]:
    return [level[-1].outputs if level else 3 for level in levels]


def feature_tiles(size: tuple[int, ...], longest_side: int) -> list[Tile]:
    """Tiles of one size, whose cores together have exactly the features of the whole image."""
    return tiles_of(size, [_tile_side(side, longest_side) for side in size], _BEFORE, _AFTER)


def _tile_side(side: int, longest: int) -> int:
    step = device_profile().perceptual_tile_step
    assert step % _STRIDE == 0
    if side <= longest:
        # Each padded size costs seconds of compiling and some 20 MB, so there are few of them.
        step *= 1 if side <= 4 * step else 2
        return min(ceil_div(side, step) * step, longest)
    overlap = _BEFORE + _AFTER
    count = ceil_div(side - overlap, longest - overlap)
    return ceil_div(overlap + ceil_div(side - overlap, count), step) * step


def cpu_plan(levels: Levels, count: int, size: tuple[int, ...]) -> Plan:
    """For calls with so many images of this size."""
    shapes = kernel_shapes(levels)
    height, width = size
    plan = []
    for step in (step for level in levels for step in level):
        height = step.reduced(height)
        width = step.reduced(width)
        if not step.pool and (tile := best_tile(shapes[step.name], step.stride, count * height * width)):
            plan.append((step, tile))
    return tuple(plan)


def with_prepared_kernels(params: Params, plan: Plan, *, for_gradients: bool) -> Params:
    prepared = {
        step.name: prepare(params[step.name]["kernel"], step.stride, tile, for_gradients=for_gradients)
        for step, tile in plan
    }
    return {**params, **{name: {**params[name], "prepared": each} for name, each in prepared.items()}}


def features(
    levels: Levels, params: Params, images: Array, dtype: DTypeLike, sizes: Array | None = None
) -> list[Array]:
    """Each level's `[n, height, width, channels]`, of images `[n, height, width, 3]`.

    With `sizes`, `[n, 2]`, each image fills only that much of its array. All beyond is kept at zero, which is what a
    convolution's own padding would give, so the features are those of the image alone.
    """
    unit = ops.to_unit_range(images)
    x = _cleared(standardised(unit, IMAGENET_MEAN, IMAGENET_STD).astype(dtype), sizes)
    found = []
    for level in levels:
        for step in level:
            sizes = None if sizes is None else step.reduced(sizes)
            x = _cleared(unfused_on_cpu(step.pool, x) if step.pool else _convolved(step, params[step.name], x), sizes)
        found.append(x if level else unit)
    return found


def _convolved(step: Step, layer: Params, x: Array) -> Array:
    if "prepared" in layer:
        y = prepared_conv(x, layer["kernel"], layer["prepared"], stride=step.stride, padding=step.padding)
    else:
        y = ops.conv(x, layer["kernel"].astype(x.dtype), stride=step.stride, padding=step.padding)
    return ops.relu(ops.add_bias(y, layer["bias"]))


def _cleared(x: Array, sizes: Array | None) -> Array:
    return x if sizes is None else jnp.where(within(x, jnp.zeros_like(sizes), sizes)[..., None], x, 0)


def within(x: Array, starts: Array, ends: Array) -> Array:
    """`[n, height, width]`: which places of `x` lie in each image's rectangle. Its corners are `[n, 2]`."""
    rows, columns = (jnp.arange(size)[None] for size in x.shape[1:3])
    down = (rows >= starts[:, :1]) & (rows < ends[:, :1])
    across = (columns >= starts[:, 1:]) & (columns < ends[:, 1:])
    return down[:, :, None] & across[:, None]


def masks(levels: Levels, mask: Array) -> list[Array]:
    """A mask `[n, height, width]` at each level. A place counts if any of the pixels that it was reduced from does."""
    x = mask[..., None].astype(jnp.float32)
    found = []
    for level in levels:
        for step in level:
            if step.stride > 1:
                x = ops.max_pool(x, step.side, stride=step.stride, padding=step.padding)
        found.append(x[..., 0] > 0)
    return found
