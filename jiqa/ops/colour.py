"""Pixel ranges."""

import math
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jiqa.ops.checks import check_range
from jiqa.support.errors import InputError

Luma: TypeAlias = bool | Literal["rounded"]
_STUDIO_WEIGHTS = (65481, 128553, 24966)  # of BT.601, in thousandths


def to_unit_range(images: ArrayLike, data_range: float | None = None) -> Float[Array, "..."]:
    """uint8, uint16, float in 0-1, or anything with its `data_range`, as float in 0-1 of at least single precision."""
    images = jnp.asarray(images)
    if images.dtype == jnp.uint8:
        return images.astype(jnp.float32) / min(data_range or 255, 255)
    if jnp.issubdtype(images.dtype, jnp.floating):
        floats = images.astype(jnp.promote_types(images.dtype, jnp.float32))
        return floats / data_range if data_range else floats
    if images.dtype == jnp.uint16 or (data_range and jnp.issubdtype(images.dtype, jnp.integer)):
        return images.astype(jnp.float32) / (data_range or 65535)
    raise InputError(f"An image array is uint8, uint16 or float in 0-1; got {images.dtype}. Convert it to one.")


def checked_images(images: Any, data_range: float | None = None) -> Array:
    """A caller's images, as uint8 or float in 0-1."""
    array = jnp.asarray(as_checked_array(images, data_range))
    return array if array.dtype == jnp.uint8 and not data_range else to_unit_range(array, data_range)


def as_checked_array(images: Any, data_range: float | None) -> Any:
    """Check an array, and leave it on the host if it is there. `jnp.asarray` would compile a copy for each shape."""
    if data_range is not None and not (isinstance(data_range, int | float | np.number) and 0 < data_range < math.inf):
        raise InputError(f"data_range is the value of white, a number above 0; got {data_range!r}.")
    try:
        array = images if isinstance(images, np.ndarray | jax.Array) else jnp.asarray(images)
        jax.dtypes.result_type(array)  # refuses strings and objects
    except (TypeError, ValueError) as error:
        raise InputError(
            f"This takes an array of images; got {type(images).__name__}. A scorer takes files."
        ) from error
    check_range(array, data_range)
    return array


def studio_luma(red: Any, green: Any, blue: Any, luma: Luma) -> Any:
    """The Y of YCbCr, from 16 to 235, of bands in 0-255. The gradient passes through any rounding."""
    xp = np if isinstance(red, np.ndarray) else jnp
    bands = (red, green, blue)
    smooth = 16 + sum(
        weight / 255_000 * band.astype(np.float32) for weight, band in zip(_STUDIO_WEIGHTS, bands, strict=True)
    )
    if luma != "rounded":
        return smooth
    # Whole levels are summed as integers, since thousands of colours lie within float32's error of a half.
    levels = [xp.round(band).astype(np.int32) for band in bands]
    total: Any = sum(weight * level for weight, level in zip(_STUDIO_WEIGHTS, levels, strict=True))
    are_whole = (levels[0] == red) & (levels[1] == green) & (levels[2] == blue)
    rounded = xp.where(are_whole, (16 + (total + 127_500) // 255_000).astype(np.float32), xp.round(smooth))
    return rounded if xp is np else smooth + jax.lax.stop_gradient(rounded - smooth)


def shaved(array: Any, border: int, *, has_bands: bool = True) -> Any:
    """Without so many pixels on each side."""
    if not border:
        return array
    inner = slice(border, -border)
    return array[..., inner, inner, :] if has_bands else array[..., inner, inner]
