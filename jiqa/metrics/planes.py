"""From batches of images to what each metric is written for: one image's planes, [channels, height, width] in 0-255.

Bytes stay bytes until they are mixed or filtered, since a large image's planes would fill the memory as floats.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike

from jiqa import ops
from jiqa.ops.checks import checked_mask, nan_if_off_scale
from jiqa.ops.colour import Luma, as_checked_array, shaved, studio_luma
from jiqa.ops.filters import as_floats, box_reduce, weighted_sum
from jiqa.ops.platforms import force_jit, is_tracing
from jiqa.support.errors import InputError

SMALLEST_SIDES = {"psnr": 1, "ssim": 11, "ms_ssim": 176, "gmsd": 4, "fsim": 8, "vsi": 8, "niqe": 96, "brisque": 16}
TAKE_ANY_BANDS = {"psnr", "ssim"}
NEARLY_WHOLE = 1e-4  # a float this near an 8-bit level is that level
_PIXELS_AT_ONCE = 2**23
_GREY = (0.298936021293775, 0.587043074451121, 0.114020904255103)
# Multiples of 2**-14, whose products with 8-bit values, and the sum of those, are exact in float32.
_COARSE_GREY = tuple(round(weight * 2**14) / 2**14 for weight in _GREY)


def per_image(
    function: Callable[..., Any],
    images: Sequence[ArrayLike],
    metric: str,
    data_range: float | None = None,
    luma: Luma = False,
    border: int = 0,
    mask: ArrayLike | None = None,
    **options: Any,
) -> Any:
    """`function(*planes, **options)` for each image, or pair of images. One reference may serve a whole batch.

    A mask is passed on as one more option, a plane of 0 and 1.
    """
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
    if min(arrays[0].shape[-3:-1]) < (side := SMALLEST_SIDES[metric] + 2 * border):
        raise InputError(f"{metric} needs a height and width of at least {side}; got {shapes}.")
    if luma and arrays[0].shape[-1] not in {1, 3}:
        raise InputError(f"luma is of RGB; got {shapes}. Leave that option out.")
    if mask is not None:
        mask = checked_mask(shaved(checked_mask(mask, arrays[0].shape), border, has_bands=False))[..., None]
    program = _Program(function, tuple(options.items()), data_range and float(data_range), luma, int(border))
    results = _jitted(program, arrays[0].shape[-3:], _needs_serial_ffts(metric, [*arrays, mask]))(mask, *arrays)
    return nan_if_off_scale(results, arrays[1], data_range) if len(arrays) == 2 else results


def _has_channels_last(shape: tuple[int, ...], metric: str) -> bool:
    """More bands than rows or columns are likelier to be the width, of a batch without an axis for channels."""
    if len(shape) < 3:
        return False
    return shape[-1] in {1, 3} or (metric in TAKE_ANY_BANDS and 0 < shape[-1] < min(shape[-3:-1]))


def serial_fft_options() -> dict[str, Any] | None:
    """On a CPU, JAX 0.11's FFTs wait for their thread pool from within it, and hang once they fill it."""
    return {"xla_cpu_multi_thread_eigen": False} if jax.__version_info__[:2] == (0, 11) else None


def _needs_serial_ffts(metric: str, arrays: Sequence[Any]) -> bool:
    """Only the outermost `jit` can take a compiler's option."""
    if metric not in {"fsim", "vsi"} or not serial_fft_options():
        return False
    return not (is_tracing() or any(isinstance(array, jax.core.Tracer) for array in arrays))


class _Program(NamedTuple):
    function: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]
    data_range: float | None
    luma: Luma
    border: int


@lru_cache(32)
def _jitted(program: _Program, size: tuple[int, ...], serial_ffts: bool) -> Any:
    """A separate jit for each size, so that the code for sizes no longer in use can be freed."""
    compiler_options = serial_fft_options() if serial_ffts else None
    return jax.jit(partial(_mapped, program), compiler_options=compiler_options)


def _mapped(program: _Program, mask: Array | None, *images: Array) -> Any:
    is_deep = program.data_range or any(image.dtype == jnp.uint16 for image in images)

    def one(mask: Array | None, *images: Array) -> Any:
        planes = [planes_of(shaved(image, program.border), program.data_range) for image in images]
        if program.luma and len(planes[0]) == 3:
            planes = [studio_luma(red, green, blue, program.luma)[None] for red, green, blue in planes]
        options = dict(program.options)
        if mask is not None:
            options["mask"] = mask[..., 0].astype(jnp.float32)
        if is_deep and options.get("round_grey"):  # only 8-bit values, in whatever container, have their grey rounded
            options["round_grey"] = jnp.array([(each == jnp.round(each)).all() for each in planes]).all()
        return program.function(*planes, **options)

    for _ in images[0].shape[:-3]:
        one = jax.vmap(one, in_axes=[0 if jnp.ndim(x) > 3 else None for x in (0 if mask is None else mask, *images)])
    # Each function of jax.numpy is a jit of its own, which would keep its trace for every size for ever.
    with jax.default_matmul_precision("highest"), jax.disable_jit():
        return one(mask, *images)


def planes_of(image: Array, data_range: float | None = None) -> Array:
    image = jnp.moveaxis(image, -1, 0)
    if image.dtype == jnp.uint8 and not data_range:
        return image
    values = ops.to_unit_range(image, data_range) * 255
    whole = jnp.round(values)  # k / 255 * 255 is not quite k, and floats must give what uint8 gives
    return _with_value(values, jnp.where(jnp.abs(values - whole) < NEARLY_WHOLE, whole, values))


def _with_value(smooth: Array, value: Array) -> Array:
    """`value`, with the gradient of `smooth`."""

    @jax.custom_jvp
    def substitute(smooth: Array, value: Array) -> Array:
        return value

    substitute.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
    return substitute(smooth, stop_gradient(value))


def in_parts(function: Callable[[Any], Any], items: Any, pixels_each: int) -> Any:
    """`function`, which takes any number of items. It gets only a few at a time where memory would suffer."""
    if len(items) * pixels_each <= _PIXELS_AT_ONCE:
        return function(items)

    def one(item: Array) -> Any:
        return jax.tree.map(lambda rows: rows[0], function(item[None]))

    count = _PIXELS_AT_ONCE // pixels_each
    return force_jit(partial(jax.lax.map, xs=items, batch_size=count if count > 1 else None), one)


def mean_in_strips(local: Callable[..., Array], planes: Sequence[Array], window: int) -> Array:
    """`local(*planes).mean()`, where each value needs a `window` of rows. Large planes go through in strips."""
    rows, height = len(planes[0]) - window + 1, max(_PIXELS_AT_ONCE // planes[0].shape[1], 1)
    if rows <= height:
        return local(*planes).mean()

    def row_means(top: Array) -> Array:
        return local(*(jax.lax.dynamic_slice_in_dim(plane, top, height + window - 1) for plane in planes)).mean(axis=1)

    means = force_jit(partial(jax.lax.map, xs=jnp.minimum(jnp.arange(0, rows, height), rows - height)), row_means)
    return jnp.concatenate([means[:-1].ravel(), means[-1, -rows % height :]]).mean()  # the last strip overlaps


def reduced_mask(mask: Array | None, factor: int) -> Array | None:
    """The share of each box that counts."""
    return None if mask is None else box_reduce(mask, factor, "symmetric")


def mix(planes: Array, weights: Sequence[float]) -> Array:
    """A weighted sum of red, green and blue, which for grey are all its one plane."""
    return weighted_sum(weights, list(jnp.broadcast_to(as_floats(planes), (3, *planes.shape[1:]))))


def grey(planes: Array, rounded: bool | Array = True) -> Array:
    """MATLAB's rgb2gray, which rounds 8-bit input to whole values. The gradient passes through the rounding."""
    if len(planes) == 1:
        return as_floats(planes[0])
    if isinstance(rounded, jax.Array):
        return jnp.where(rounded, grey(planes, True), grey(planes, False))
    if not rounded:
        return mix(planes, _GREY)
    coarse = mix(planes, _COARSE_GREY)
    fine = mix(planes, [exact - part for exact, part in zip(_GREY, _COARSE_GREY, strict=True)])
    return _with_value(coarse + fine, jnp.round(coarse) + jnp.round(coarse - jnp.round(coarse) + fine))
