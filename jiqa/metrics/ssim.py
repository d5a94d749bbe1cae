"""SSIM (Wang, Bovik, Sheikh and Simoncelli, 2004) and MS-SSIM (Wang, Simoncelli and Bovik, 2003)."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jiqa.metrics.planes import grey, mean_in_strips, per_image
from jiqa.metrics.similarity import scale_factor
from jiqa.ops.filters import box_reduce, gaussian_taps, pad_planes, separable
from jiqa.ops.guarded import power
from jiqa.ops.resizing import resize

WINDOW = gaussian_taps(11, 1.5)
_C1, _C2 = (0.01 * 255) ** 2, (0.03 * 255) ** 2
SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)


def ssim(
    image: ArrayLike,
    reference: ArrayLike,
    downsample: bool = True,
    *,
    round_grey: bool = True,
    data_range: float | None = None,
) -> Array:
    """The mean of l * cs on grey images, from -1 to 1. Of bands that are not RGB, the mean over those.

    Args:
        downsample: First reduce the shorter side to about 256, as the authors' later code does.
        round_grey: Round the grey of colour images to whole values, as MATLAB does. Without, it is smooth.
    """
    return per_image(_ssim, [image, reference], "ssim", data_range, downsample=downsample, round_grey=round_grey)


def ssim_map(
    image: ArrayLike, reference: ArrayLike, downsample: bool = True, *, data_range: float | None = None
) -> Array:
    """l * cs wherever the window fits: 5 pixels less on each side than the (reduced) image."""
    return per_image(_map, [image, reference], "ssim", data_range, downsample=downsample, round_grey=True)


def ms_ssim(
    image: ArrayLike,
    reference: ArrayLike,
    *,
    weighted_sum: bool = False,
    round_grey: bool = True,
    data_range: float | None = None,
) -> Array:
    """The product over five scales of v ** w, where v is the mean of cs, or of l * cs at the coarsest.

    A negative v counts as 0. With `weighted_sum` it is the authors' other form, sum(w * v) / sum(w).
    """
    images = [image, reference]
    return per_image(_ms_ssim, images, "ms_ssim", data_range, weighted_sum=weighted_sum, round_grey=round_grey)


def ms_ssim_map(image: ArrayLike, reference: ArrayLike, *, data_range: float | None = None) -> Array:
    """The same product at each pixel, `[..., height, width]`. The authors define no map; its mean is not the score."""
    return per_image(_multiscale_map, [image, reference], "ms_ssim", data_range)


def terms(x: Array, y: Array) -> tuple[Array, Array]:
    """l = (2 μx μy + C1) / (μx² + μy² + C1), and cs = (2 σxy + C2) / (σx² + σy² + C2).

    Written in the sum and the difference of the images, they take four filterings, not five, and round less.
    """
    total, difference = x + y - 255, x - y
    mean_total, mean_difference, square_total, square_difference = (
        separable(plane, WINDOW, WINDOW) for plane in (total, difference, total**2, difference**2)
    )
    variance_total, variance_difference = square_total - mean_total**2, square_difference - mean_difference**2
    luminance = 1 - mean_difference**2 / (((mean_total + 255) ** 2 + mean_difference**2) / 2 + _C1)
    return luminance, 1 - variance_difference / ((variance_total + variance_difference) / 2 + _C2)


def _map(image: Array, reference: Array, downsample: bool, round_grey: bool) -> Array:
    factor = scale_factor(image) if downsample else 1
    has_bands = len(image) not in {1, 3}
    planes = [x if has_bands else grey(x, round_grey) for x in (image, reference)]
    local = jnp.multiply(*terms(*(box_reduce(x, factor, "symmetric") for x in planes)))
    return local.mean(axis=0) if has_bands else local


def _ssim(image: Array, reference: Array, downsample: bool, round_grey: bool) -> Array:
    return _map(image, reference, downsample, round_grey).mean()


def _by_scale(
    image: Array, reference: Array, round_grey: bool
) -> list[tuple[Callable[..., Array], tuple[Array, Array]]]:
    """Each scale's term, and the planes that it is of."""
    planes = [(grey(image, round_grey), grey(reference, round_grey))]
    for _ in SCALE_WEIGHTS[1:]:
        x, y = planes[-1]
        planes.append((box_reduce(x, 2, "symmetric"), box_reduce(y, 2, "symmetric")))
    by_scale = [lambda x, y: terms(x, y)[1]] * (len(planes) - 1) + [lambda x, y: jnp.multiply(*terms(x, y))]
    return list(zip(by_scale, planes, strict=True))


def _ms_ssim(image: Array, reference: Array, weighted_sum: bool, round_grey: bool) -> Array:
    means = [mean_in_strips(term, planes, len(WINDOW)) for term, planes in _by_scale(image, reference, round_grey)]
    return jnp.average(jnp.array(means), weights=jnp.array(SCALE_WEIGHTS)) if weighted_sum else _product(means)


def _multiscale_map(image: Array, reference: Array) -> Array:
    whole = (pad_planes(term(*planes), (5, 5), (5, 5), "edge") for term, planes in _by_scale(image, reference, True))
    return _product([resize(local, (image.shape[1], image.shape[2]), "bilinear") for local in whole])


def _product(by_scale: list[Array]) -> Array:
    return jnp.asarray(math.prod(map(power, by_scale, SCALE_WEIGHTS)))
