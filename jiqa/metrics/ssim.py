"""SSIM (Wang, Bovik, Sheikh and Simoncelli, 2004) and MS-SSIM (Wang, Simoncelli and Bovik, 2003)."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jiqa.metrics.planes import grey, mean_in_strips, per_image, reduced_mask
from jiqa.metrics.similarity import scale_factor
from jiqa.ops.colour import Luma, shaved
from jiqa.ops.filters import Border, box_reduce, gaussian_taps, pad_planes, separable
from jiqa.ops.guarded import power
from jiqa.ops.resizing import resize
from jiqa.support.errors import InputError, choices

WindowName: TypeAlias = Literal["gaussian", "uniform"]
Edges: TypeAlias = Literal["valid", "reflect", "replicate"]


class Window(NamedTuple):
    taps: tuple[float, ...]
    correction: float = 1.0  # of its variances


WINDOWS = {"gaussian": Window(tuple(gaussian_taps(11, 1.5))), "uniform": Window((1 / 7,) * 7, 49 / 48)}
WINDOW = WINDOWS["gaussian"].taps
PADDINGS: dict[str, Border | None] = {"valid": None, "reflect": "reflect", "replicate": "edge"}
_C1, _C2 = (0.01 * 255) ** 2, (0.03 * 255) ** 2
SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)


class Form(NamedTuple):
    """`ssim`'s switches."""

    downsample: bool = False
    per_band: bool = False
    window: str = "gaussian"
    edges: str = "valid"

    @property
    def reach(self) -> int:
        return len(WINDOWS[self.window].taps) // 2

    @property
    def margin(self) -> int:
        """The places on each side that have no value."""
        return 0 if PADDINGS[self.edges] else self.reach


def ssim(
    image: ArrayLike,
    reference: ArrayLike,
    downsample: bool = False,
    *,
    round_grey: bool = True,
    data_range: float | None = None,
    per_band: bool = False,
    window: WindowName = "gaussian",
    edges: Edges = "valid",
    luma: Luma = False,
    border: int = 0,
    mask: ArrayLike | None = None,
) -> Array:
    """Structural similarity: the mean of the luminance term l times the contrast-structure term cs.

    An RGB image is converted to grey. With any other number of bands, the result is the mean over the bands.

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.
        reference: The original, of the same shape.
        downsample: First reduce the shorter side to about 256, as the authors' later code does.
        round_grey: Round the grey of colour images to whole values, as MATLAB does. Turn it off for a smooth loss.
        data_range: The value of white, if the type does not imply it.
        per_band: Take the mean over red, green and blue instead of converting to grey.
        window: The authors' 11x11 "gaussian", or scikit-image's 7x7 "uniform" with sample variances.
        edges: Use only the "valid" places, where the window fits; or "reflect" or "replicate" the edges, and use
            all.
        luma: Compare only the studio-range Y of BT.601; "rounded" takes it in whole levels.
        border: Pixels to leave out on each side.
        mask: `[height, width]` or `[..., height, width]`, true at the places that count.

    Returns:
        `[...]`, from -1 to 1; 1 for equal images.

    Examples:
        >>> reference = np.random.default_rng(0).random((32, 32, 3), np.float32)
        >>> round(float(jiqa.metrics.ssim(reference / 2, reference)), 2)
        0.64
    """
    for name, known in ((window, WINDOWS), (edges, PADDINGS)):
        if name not in known:
            raise InputError(f"SSIM has no '{name}'. {choices(str(name), known)}")
    form = Form(downsample, per_band, window, edges)
    return per_image(
        _ssim, [image, reference], "ssim", data_range, luma, border, mask, form=form, round_grey=round_grey
    )


def ssim_map(
    image: ArrayLike, reference: ArrayLike, downsample: bool = False, *, data_range: float | None = None
) -> Array:
    """SSIM at each place where the window fits.

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.
        reference: The original, of the same shape.
        downsample: First reduce the shorter side to about 256, as the authors' later code does.
        data_range: The value of white, if the type does not imply it.

    Returns:
        `[..., rows, columns]`: 5 pixels smaller on each side than the (reduced) image.

    Examples:
        >>> reference = np.random.default_rng(0).random((32, 32, 3), np.float32)
        >>> jiqa.metrics.ssim_map(reference / 2, reference).shape
        (22, 22)
    """
    return per_image(_map, [image, reference], "ssim", data_range, form=Form(downsample), round_grey=True)


def whole_map(image: ArrayLike, reference: ArrayLike, round_grey: bool = True, **switches: Any) -> Array:
    """As `ssim_map`, with any of `ssim`'s switches, and carried out to the edges."""
    form = Form(**switches)
    local = per_image(_map, [image, reference], "ssim", form=form, round_grey=round_grey)
    return jnp.pad(local, form.margin, "edge")


def ms_ssim(
    image: ArrayLike,
    reference: ArrayLike,
    *,
    weighted_sum: bool = False,
    round_grey: bool = True,
    data_range: float | None = None,
    luma: Luma = False,
    border: int = 0,
    mask: ArrayLike | None = None,
) -> Array:
    """Multi-scale SSIM: the product over five scales of v ** w. Sides must be at least 176.

    v is the mean of cs, or of l * cs at the coarsest scale. A negative v counts as 0.

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.
        reference: The original, of the same shape.
        weighted_sum: Use the authors' other form, sum(w * v) / sum(w).
        round_grey: Round the grey of colour images to whole values, as MATLAB does. Turn it off for a smooth loss.
        data_range: The value of white, if the type does not imply it.
        luma: Compare only the studio-range Y of BT.601; "rounded" takes it in whole levels.
        border: Pixels to leave out on each side.
        mask: `[height, width]` or `[..., height, width]`, true at the places that count.

    Returns:
        `[...]`, from 0 to 1; 1 for equal images.

    Examples:
        >>> reference = np.random.default_rng(0).random((176, 176, 3), np.float32)
        >>> round(float(jiqa.metrics.ms_ssim(reference / 2, reference)), 2)
        0.84
    """
    switches = {"weighted_sum": weighted_sum, "round_grey": round_grey}
    return per_image(_ms_ssim, [image, reference], "ms_ssim", data_range, luma, border, mask, **switches)


def ms_ssim_map(image: ArrayLike, reference: ArrayLike, *, data_range: float | None = None) -> Array:
    """MS-SSIM's product at each pixel. The authors define no map, and the mean of this one is not the score.

    Args:
        image: `[..., height, width, 3]`, or grey with one channel: uint8, uint16, or float in 0-1.
        reference: The original, of the same shape.
        data_range: The value of white, if the type does not imply it.

    Returns:
        `[..., height, width]`.

    Examples:
        >>> reference = np.random.default_rng(0).random((176, 176, 3), np.float32)
        >>> jiqa.metrics.ms_ssim_map(reference / 2, reference).shape
        (176, 176)
    """
    return per_image(_multiscale_map, [image, reference], "ms_ssim", data_range)


def _moments(plane: Array, taps: Sequence[float]) -> tuple[Array, Array]:
    """The local means of a plane and of its square."""
    return separable(plane, taps, taps), separable(plane**2, taps, taps)


def terms(
    x: Array, y: Array, window: str = "gaussian", moments: Callable[..., tuple[Array, Array]] = _moments
) -> tuple[Array, Array]:
    """l = (2 μx μy + C1) / (μx² + μy² + C1), and cs = (2 σxy + C2) / (σx² + σy² + C2).

    Written in the sum and the difference of the images, they take four filterings, not five, and round less.
    """
    taps, correction = WINDOWS[window]
    mean_total, square_total = moments(x + y - 255, taps)
    mean_difference, square_difference = moments(x - y, taps)
    variance_total, variance_difference = square_total - mean_total**2, square_difference - mean_difference**2
    luminance = 1 - mean_difference**2 / (((mean_total + 255) ** 2 + mean_difference**2) / 2 + _C1)
    return luminance, 1 - variance_difference / ((variance_total + variance_difference) / 2 + _C2 / correction)


def _map(image: Array, reference: Array, form: Form, round_grey: bool) -> Array:
    factor = scale_factor(image) if form.downsample else 1
    has_bands = form.per_band or len(image) not in {1, 3}
    planes = [box_reduce(x if has_bands else grey(x, round_grey), factor, "symmetric") for x in (image, reference)]
    if padding := PADDINGS[form.edges]:
        planes = [pad_planes(x, (form.reach, form.reach), (form.reach, form.reach), padding) for x in planes]
    local = jnp.multiply(*terms(planes[0], planes[1], form.window))
    return local.mean(axis=0) if has_bands else local


def _ssim(image: Array, reference: Array, form: Form, round_grey: bool, mask: Array | None = None) -> Array:
    shares = reduced_mask(mask, scale_factor(image) if form.downsample else 1)
    return _mean_within(_map(image, reference, form, round_grey), shares, form.margin)


def _mean_within(local: Array, mask: Array | None, margin: int) -> Array:
    """A place counts as the middle of its window does."""
    return local.mean() if mask is None else jnp.average(local, weights=shaved(mask, margin, has_bands=False))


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


def _ms_ssim(image: Array, reference: Array, weighted_sum: bool, round_grey: bool, mask: Array | None = None) -> Array:
    means = []
    for term, planes in _by_scale(image, reference, round_grey):
        if mask is None:
            means.append(mean_in_strips(term, planes, len(WINDOW)))
        else:  # by all of a window, since at the coarsest scale the margin is 80 pixels wide
            means.append(jnp.average(term(*planes), weights=separable(mask, WINDOW, WINDOW)))
        mask = reduced_mask(mask, 2)
    return jnp.average(jnp.array(means), weights=jnp.array(SCALE_WEIGHTS)) if weighted_sum else _product(means)


def _multiscale_map(image: Array, reference: Array) -> Array:
    whole = (pad_planes(term(*planes), (5, 5), (5, 5), "edge") for term, planes in _by_scale(image, reference, True))
    return _product([resize(local, (image.shape[1], image.shape[2]), "bilinear") for local in whole])


def _product(by_scale: list[Array]) -> Array:
    return jnp.asarray(math.prod(map(power, by_scale, SCALE_WEIGHTS)))
