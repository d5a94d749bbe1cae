"""Pixels as the classical metrics take them: planes in 0-255, and MATLAB's grey."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from jiqa import ops
from jiqa.ops.filters import as_floats, weighted_sum

_NEARLY_WHOLE = 1e-4  # a float this near an 8-bit level is that level
_GREY = (0.298936021293775, 0.587043074451121, 0.114020904255103)
# Multiples of 2**-14, whose products with 8-bit values, and the sum of those, are exact in float32.
_COARSE_GREY = tuple(round(weight * 2**14) / 2**14 for weight in _GREY)


def planes_of(image: Array, data_range: float | None = None) -> Array:
    """`[bands, height, width]` in 0-255, of an image on any scale."""
    image = jnp.moveaxis(image, -1, 0)
    if image.dtype == jnp.uint8 and not data_range:
        return image
    values = ops.to_unit_range(image, data_range) * 255
    return _with_value(values, _snapped(values))


def in_levels(pixels: np.ndarray) -> np.ndarray:
    """The same values on the host, of uint8 or float in 0-1."""
    return pixels if pixels.dtype == np.uint8 else _snapped(pixels * np.float32(255))


def _snapped(values: Any) -> Any:
    """k / 255 * 255 is not quite k, and floats must give what uint8 gives."""
    xp = values.__array_namespace__()
    whole = xp.rint(values)
    return xp.where(xp.abs(values - whole) < _NEARLY_WHOLE, whole, values)


def _with_value(smooth: Array, value: Array) -> Array:
    """`value`, with the gradient of `smooth`."""

    @jax.custom_jvp
    def substitute(smooth: Array, value: Array) -> Array:
        return value

    substitute.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
    return substitute(smooth, stop_gradient(value))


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
