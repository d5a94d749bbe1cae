"""Traces a metric on whole images, as the public functions do. This works under `jit`, `vmap` and `grad`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa.metrics.metric import LocalMetric, Metric, Patch, Planes
from jiqa.metrics.pixels import grey, planes_of
from jiqa.metrics.tiling import Moments
from jiqa.ops.checks import checked_mask, nan_if_off_scale
from jiqa.ops.colour import Luma, as_checked_array, shaved, studio_luma
from jiqa.ops.cpu.fusion import fusion_barrier
from jiqa.ops.cpu.short_loops import serial_fft_options
from jiqa.ops.filters import Border, as_floats, box_reduce, pad_planes
from jiqa.ops.guarded import extremes
from jiqa.ops.platforms import force_jit, is_tracing
from jiqa.ops.resizing import Kernel, resize
from jiqa.ops.windows import sums_by_sign
from jiqa.support.devices import device_profile
from jiqa.support.errors import InputError
from jiqa.support.integers import ceil_div


def per_image(
    metric: Metric,
    images: Sequence[ArrayLike],
    data_range: float | None = None,
    luma: Luma = False,
    border: int = 0,
    mask: ArrayLike | None = None,
    *,
    as_map: bool = False,
) -> Any:
    """The metric's value or map for each image, or pair of images. One reference may serve a whole batch."""
    if luma not in (False, True, "rounded"):
        raise InputError(f"luma is False, True or 'rounded'; got {luma!r}.")
    if not isinstance(border, int | np.integer) or border < 0:
        raise InputError(f"border is a count of pixels, from 0; got {border!r}.")
    arrays = [as_checked_array(image, data_range) for image in images]
    arrays = [array[..., None] if array.ndim == 2 else array for array in arrays]
    shapes = " and ".join(str(array.shape) for array in arrays)
    if not all(_has_channels_last(array.shape, metric) for array in arrays):
        raise InputError(f"Images are [..., height, width, 3], or [..., height, width, 1] if grey; got {shapes}.")
    if arrays[-1].shape not in {arrays[0].shape, arrays[0].shape[-3:]}:
        raise InputError(f"The reference must have the shape of the images, or of one of them; got {shapes}.")
    if min(arrays[0].shape[-3:-1]) < (side := metric.smallest_side + 2 * border):
        raise InputError(f"{metric.name} needs a height and width of at least {side}; got {shapes}.")
    if luma and arrays[0].shape[-1] not in {1, 3}:
        raise InputError(f"luma is of RGB; got {shapes}. Leave that option out.")
    if mask is not None:
        mask = checked_mask(shaved(checked_mask(mask, arrays[0].shape), border, has_bands=False))[..., None]
    program = _Program(metric, as_map, data_range and float(data_range), luma, int(border))
    results = _jitted(program, arrays[0].shape[-3:], _needs_serial_ffts(metric, [*arrays, mask]))(mask, *arrays)
    return nan_if_off_scale(results, arrays[1], data_range) if len(arrays) == 2 else results


def _has_channels_last(shape: tuple[int, ...], metric: Metric) -> bool:
    """More bands than rows or columns are likelier to be the width, of a batch without an axis for channels."""
    if len(shape) < 3:
        return False
    return shape[-1] in {1, 3} or (metric.takes_any_bands and 0 < shape[-1] < min(shape[-3:-1]))


def _needs_serial_ffts(metric: Metric, arrays: Sequence[Any]) -> bool:
    """Only the outermost `jit` can take a compiler's option."""
    if not metric.uses_ffts or not serial_fft_options():
        return False
    return not (is_tracing() or any(isinstance(array, jax.core.Tracer) for array in arrays))


class _Program(NamedTuple):
    metric: Metric
    as_map: bool
    data_range: float | None
    luma: Luma
    border: int


@lru_cache(32)
def _jitted(program: _Program, size: tuple[int, ...], serial_ffts: bool) -> Any:
    """A separate jit for each size, so that the code for sizes no longer in use can be freed."""
    compiler_options = serial_fft_options() if serial_ffts else None
    return jax.jit(partial(_mapped, program), compiler_options=compiler_options)


def _mapped(program: _Program, mask: Array | None, *images: Array) -> Any:
    is_deep_pair = len(images) == 2 and (program.data_range or any(image.dtype == jnp.uint16 for image in images))

    def one(mask: Array | None, *images: Array) -> Any:
        each = [planes_of(shaved(image, program.border), program.data_range) for image in images]
        if program.luma and len(each[0]) == 3:
            each = [studio_luma(red, green, blue, program.luma)[None] for red, green, blue in each]
        planes = WholePlanes(each, None if mask is None else mask[..., 0].astype(jnp.float32))
        if is_deep_pair:
            planes = replace(planes, is_eight_bit=jnp.array([(x == jnp.round(x)).all() for x in each]).all())
        return program.metric.map(planes) if program.as_map else program.metric.measure(planes)

    for _ in images[0].shape[:-3]:
        one = jax.vmap(one, in_axes=[0 if jnp.ndim(x) > 3 else None for x in (0 if mask is None else mask, *images)])
    # Each function of jax.numpy is a jit of its own, which would keep its trace for every size for ever.
    with jax.default_matmul_precision("highest"), jax.disable_jit():
        return one(mask, *images)


@dataclass(frozen=True)
class WholePlanes(Planes):
    """Traced planes. Bytes stay bytes until they are mixed or filtered, since as floats they could fill the memory."""

    each: Sequence[Array]
    mask: Array | None = None  # the share of each pixel that counts
    is_eight_bit: bool | Array = True  # in whatever container

    def grey(self, rounded: bool) -> Self:
        return replace(self, each=[grey(x, rounded and self.is_eight_bit) for x in self.each])

    def colours(self) -> Self:
        return self

    def by_band(self) -> list[Self]:
        return [self]

    def reduced(self, factor: int, border: Border) -> Self:
        mask = None if self.mask is None else box_reduce(self.mask, factor, "symmetric")
        return replace(self, each=[box_reduce(x, factor, border) for x in self.each], mask=mask)

    def padded(self, width: int, border: Border) -> Self:
        sides = (width, width)
        mask = None if self.mask is None else pad_planes(self.mask, sides, sides, "constant")
        return replace(self, each=[fusion_barrier(pad_planes(x, sides, sides, border)) for x in self.each], mask=mask)

    def resized(self, size: tuple[int, int], kernel: Kernel, scale: float | None = None) -> Self:
        return replace(self, each=[resize(x, size, kernel, scale) for x in self.each], mask=None)

    def stretched(self, size: tuple[int, int], stretch: Callable[..., Any], factor: int) -> Self:
        return self.resized(size, "bilinear").mapped(lambda x: stretch(x, *extremes(x))).reduced(factor, "constant")

    def filtered(self, function: Callable[[Array], Array], window: int) -> Self:
        mask = None if self.mask is None else shaved(self.mask, window // 2, has_bands=False)
        return replace(self.mapped(function), mask=mask)

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        return replace(self, each=[function(x) for x in self.each])

    def stacked(self) -> Self:
        return replace(self, each=[jnp.stack(self.each)])

    def __add__(self, other: Self) -> Self:
        return replace(self, each=[*self.each, *other.each])

    def mean_squared_difference(self) -> Array:
        image, reference = self.each
        # Back in the layout that images have in memory, so that this is one straight pass over them.
        squares = jnp.moveaxis(as_floats(image) - reference, 0, -1) ** 2
        return squares.mean() if self.mask is None else jnp.average(squares.mean(axis=-1), weights=self.mask)

    def sums_by_sign(self, neighbours: Sequence[tuple[int, int]]) -> Array:
        [x] = self.each

        def of_products(shifts: Any) -> Array:
            return sums_by_sign(jnp.stack([x * jnp.roll(x, shift, axis=(0, 1)) for shift in shifts])).T

        return jnp.column_stack([sums_by_sign(x), in_parts(of_products, np.array(neighbours), x.size).T])

    @classmethod
    def local_sums(cls, metric: LocalMetric, levels: Sequence[Self]) -> list[Moments]:
        return [_moments(metric, Patch(level.each, number), level.mask) for number, level in enumerate(levels)]


def _moments(metric: LocalMetric, patch: Patch, mask: Array | None) -> Moments:
    """Of one level, as one tile. Only plain means over very large planes are taken in strips, to bound their memory."""
    weight = metric.weight(patch)
    if mask is not None:
        weight = metric.within(mask) if weight is None else weight * metric.within(mask)
    rows, columns = (side - metric.window_side + 1 for side in patch.planes[0].shape[-2:])
    count = float(rows * columns) if weight is None else weight.sum()

    def mean(term: Array) -> Array:
        if weight is None:
            return term.mean(axis=(-2, -1), keepdims=True)
        return (term * jnp.broadcast_to(weight, term.shape)).sum(axis=(-2, -1), keepdims=True) / count

    strip = max(device_profile().traced_metric_pixels // columns, 1)
    if rows > strip and weight is None and not metric.needs_variance:
        return Moments(count, _means_in_strips(metric, patch, rows, strip))
    terms = metric.local(patch)
    means = [mean(term) for term in terms]
    if not metric.needs_variance:
        return Moments(count, _flat(means))
    variances = [mean((term - centre) ** 2) for term, centre in zip(terms, means, strict=True)]
    return Moments(count, _flat(means), _flat(variances))


def _means_in_strips(metric: LocalMetric, patch: Patch, rows: int, most_rows: int) -> Array:
    height = ceil_div(rows, ceil_div(rows, most_rows))

    def row_means(top: Array) -> Array:
        planes = [jax.lax.dynamic_slice_in_dim(x, top, height + metric.window_side - 1, -2) for x in patch.planes]
        terms = metric.local(patch._replace(planes=planes))
        return jnp.concatenate([term.mean(axis=-1).reshape(-1, height) for term in terms]).T

    means = force_jit(partial(jax.lax.map, xs=jnp.minimum(jnp.arange(0, rows, height), rows - height)), row_means)
    return jnp.concatenate([jax.lax.collapse(means[:-1], 0, 2), means[-1, -rows % height :]]).mean(
        axis=0
    )  # the last strip overlaps


def _flat(values: Sequence[Array]) -> Array:
    return jnp.concatenate([value.ravel() for value in values])


def in_parts(function: Callable[[Any], Any], items: Any, pixels_each: int) -> Any:
    """`function`, which takes any number of items. It gets only a few at a time where memory would suffer."""
    count = device_profile().traced_metric_pixels // pixels_each
    if len(items) <= count:
        return function(items)

    def one(item: Array) -> Any:
        return jax.tree.map(lambda rows: rows[0], function(item[None]))

    return force_jit(partial(jax.lax.map, xs=items, batch_size=count if count > 1 else None), one)
