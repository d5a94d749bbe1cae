"""SSIM (Wang, Bovik, Sheikh and Simoncelli, 2004) and MS-SSIM (Wang, Simoncelli and Bovik, 2003)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jiqa.metrics.metric import LocalMetric, Patch, Planes
from jiqa.metrics.similarity import scale_factor
from jiqa.metrics.tiling import Moments
from jiqa.metrics.whole import per_image
from jiqa.ops.colour import Luma
from jiqa.ops.filters import Border, gaussian_taps, pad_planes, separable, weighted_sum
from jiqa.ops.guarded import power
from jiqa.ops.resizing import resize
from jiqa.support.errors import InputError, choices

WindowName: TypeAlias = Literal["gaussian", "uniform"]
Edges: TypeAlias = Literal["valid", "reflect", "replicate"]


class _Window(NamedTuple):
    taps: tuple[float, ...]
    correction: float = 1.0  # of its variances


_GAUSSIAN = _Window(tuple(gaussian_taps(11, 1.5)))
_WINDOWS = {"gaussian": _GAUSSIAN, "uniform": _Window((1 / 7,) * 7, 49 / 48)}
_PADDINGS: dict[str, Border | None] = {"valid": None, "reflect": "reflect", "replicate": "edge"}
_C1, _C2 = (0.01 * 255) ** 2, (0.03 * 255) ** 2
_SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)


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
    for name, known in ((window, _WINDOWS), (edges, _PADDINGS)):
        if name not in known:
            raise InputError(f"SSIM has no '{name}'. {choices(str(name), known)}")
    metric = SSIM(round_grey, downsample, per_band, window, edges)
    return per_image(metric, [image, reference], data_range, luma, border, mask)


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
    return per_image(SSIM(downsample=downsample), [image, reference], data_range, as_map=True)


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
    return per_image(MultiscaleSSIM(round_grey, weighted_sum), [image, reference], data_range, luma, border, mask)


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
    return per_image(MultiscaleSSIM(), [image, reference], data_range, as_map=True)


@dataclass(frozen=True)
class SSIM(LocalMetric):
    round_grey: bool = True
    downsample: bool = False
    per_band: bool = False
    window: WindowName = "gaussian"
    edges: Edges = "valid"

    name = "ssim"
    smallest_side = 11
    takes_any_bands = True

    @property
    def window_side(self) -> int:
        return len(_WINDOWS[self.window].taps)

    @property
    def map_margin(self) -> int:
        return 0 if _PADDINGS[self.edges] else self.window_side // 2

    def prepare(self, images: Planes) -> list[Planes]:
        factor = scale_factor(images.size) if self.downsample else 1
        has_bands = self.per_band or images.bands not in {1, 3}
        levels = images.by_band() if has_bands else [images.grey(self.round_grey)]
        levels = [level.reduced(factor, "symmetric") for level in levels]
        if padding := _PADDINGS[self.edges]:
            return [level.padded(self.window_side // 2, padding) for level in levels]
        return levels

    def local(self, patch: Patch) -> list[Array]:
        luminance, structure = _terms(patch, _WINDOWS[self.window])
        return [luminance * structure]

    def finish(self, levels: list[Moments]) -> Any:
        return sum(level.mean.mean() for level in levels) / len(levels)

    def map(self, images: Planes) -> Array:
        [local] = self.first_terms(images)
        return local if local.ndim == 2 else local.mean(axis=0)


@dataclass(frozen=True)
class MultiscaleSSIM(LocalMetric):
    round_grey: bool = True
    weighted_sum: bool = False

    name = "ms_ssim"
    smallest_side = 176

    @property
    def window_side(self) -> int:
        return len(_GAUSSIAN.taps)

    def prepare(self, images: Planes) -> list[Planes]:
        scales = [images.grey(self.round_grey)]
        for _ in _SCALE_WEIGHTS[1:]:
            scales.append(scales[-1].reduced(2, "symmetric"))
        return scales

    def local(self, patch: Patch) -> list[Array]:
        luminance, structure = _terms(patch, _GAUSSIAN)
        return [patch.at_level(len(_SCALE_WEIGHTS) - 1, luminance * structure, structure)]

    def within(self, mask: Array) -> Array:
        """By all of a window, since at the coarsest scale the margin is 80 pixels wide."""
        return separable(mask, _GAUSSIAN.taps, _GAUSSIAN.taps)

    def finish(self, levels: list[Moments]) -> Any:
        by_scale = [level.mean[0] for level in levels]
        return weighted_sum(_SCALE_WEIGHTS, by_scale) / sum(_SCALE_WEIGHTS) if self.weighted_sum else _product(by_scale)

    def map(self, images: Planes) -> Array:
        sides = (self.window_side // 2, self.window_side // 2)
        whole = (pad_planes(local, sides, sides, "edge") for local in self.first_terms(images))
        return jnp.asarray(_product([resize(local, images.size, "bilinear") for local in whole]))


def _terms(patch: Patch, window: _Window) -> tuple[Array, Array]:
    """l = (2 μx μy + C1) / (μx² + μy² + C1), and cs = (2 σxy + C2) / (σx² + σy² + C2).

    Written in the sum and the difference of the images, they take four filterings, not five, and round less.
    """
    x, y = patch.planes
    mean_total, square_total = patch.moments(x + y - 255, window.taps)
    mean_difference, square_difference = patch.moments(x - y, window.taps)
    variance_total, variance_difference = square_total - mean_total**2, square_difference - mean_difference**2
    luminance = 1 - mean_difference**2 / (((mean_total + 255) ** 2 + mean_difference**2) / 2 + _C1)
    return luminance, 1 - variance_difference / ((variance_total + variance_difference) / 2 + _C2 / window.correction)


def _product(by_scale: Sequence[Any]) -> Any:
    return math.prod(map(power, by_scale, _SCALE_WEIGHTS))
