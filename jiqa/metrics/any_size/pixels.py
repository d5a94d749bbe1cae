"""The work on pixels that depends on an image's size: in NumPy, or in programs of one shape."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.metrics.planes import NEARLY_WHOLE, grey, planes_of
from jiqa.ops.filters import box_padding

_RUN = 2**17  # pixels that are turned to grey in a call
_SHORT_RUNS = (2**16, 2**14)  # a smaller image takes the longest that it fills, or else the last
FOR_SHORT_LOOPS = {
    "xla_cpu_prefer_vector_width": 512,  # XLA stops at 256 bits, even where a CPU has more
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # waking a thread takes longer than such a loop
}


class Planes(NamedTuple):
    """Planes of one size. Reduced planes hold sums, which for 8-bit images stay exact and small."""

    each: list[np.ndarray]
    summed: int = 1  # pixels in each value

    def reduced(self, factor: int, border: str) -> "Planes":
        """As `ops.filters.box_reduce`."""
        summed = self.summed * factor**2
        fits = all(plane.dtype.kind == "u" for plane in self.each) and 255 * summed < 2**16
        return Planes(
            [_box_sums(plane, factor, border, np.uint16 if fits else np.float32) for plane in self.each], summed
        )

    def padded(self, width: int, border: Any) -> "Planes":
        return self._replace(each=[_padded(plane, width, border) for plane in self.each])


def runs_of(image: np.ndarray) -> Iterator[np.ndarray]:
    pixels = image.reshape(-1, image.shape[-1])
    return (pixels[start : start + _RUN] for start in range(0, len(pixels), _RUN))


def levels(pixels: np.ndarray) -> np.ndarray:
    """In 0-255, as `planes_of` gives them."""
    if pixels.dtype == np.uint8:
        return pixels
    values = pixels * np.float32(255)
    whole = np.rint(values)
    return np.where(np.abs(values - whole) < NEARLY_WHOLE, whole, values)


def compared_planes(
    images: Sequence[np.ndarray], round_grey: bool, per_band: bool = False, factor: int = 1, border: str = "symmetric"
) -> list[Planes]:
    """The grey of the images; or where they are not RGB, each band of them. They are reduced by `factor`."""
    height, width, bands = images[0].shape
    if per_band or bands != 3:
        return [Planes([levels(image[..., band]) for image in images]).reduced(factor, border) for band in range(bands)]
    greys = [_grey_runs(image, round_grey) for image in images]  # the last is under way while the first is reduced
    reduced = [Planes([_joined(runs, height, width)]).reduced(factor, border) for runs in greys]
    return [Planes([planes.each[0] for planes in reduced], factor**2)]


def rounded_grey(image: np.ndarray) -> np.ndarray:
    return _joined(_grey_runs(image, rounded=True), *image.shape[:2])


def _grey_runs(image: np.ndarray, rounded: bool) -> dict[int, Array]:
    """Each run's grey, by its first pixel. Runs may overlap, which saves padding the last."""
    pixels = image.reshape(-1, 3)
    length = next((run for run in (_RUN, *_SHORT_RUNS) if run <= len(pixels)), _SHORT_RUNS[-1])
    if len(pixels) < length:
        pixels = among_zeros(pixels, (length, 3))
    last = len(pixels) - length
    starts = {0, *range(_aligned_start(pixels, length), last, length), last}
    return {start: _grey_run(pixels[start : start + length], rounded) for start in sorted(starts)}


def _aligned_start(pixels: np.ndarray, length: int) -> int:
    """Where the second run starts. On a CPU, JAX copies an array unless its address is a multiple of 64."""
    address, step = pixels.ctypes.data, pixels.strides[0]
    aligned = (start for start in range(length, length - 64, -1) if (address + start * step) % 64 == 0)
    return next(aligned, length)


def _joined(runs: dict[int, Array], height: int, width: int) -> np.ndarray:
    pixels = np.empty(max(runs) + len(runs[0]), runs[0].dtype)
    for start, run in runs.items():
        pixels[start : start + len(run)] = run
    return pixels[: height * width].reshape(height, width)


@partial(jax.jit, static_argnums=1, compiler_options=FOR_SHORT_LOOPS)
def _grey_run(pixels: Array, rounded: bool) -> Array:
    values = grey(planes_of(pixels[None]), rounded)[0]
    return values.astype(jnp.uint8) if rounded and pixels.dtype == jnp.uint8 else values


def _padded(plane: np.ndarray, width: int, border: Any) -> np.ndarray:
    if border != "constant":
        return np.asarray(np.pad(plane, width, border))
    return among_zeros(plane, [side + 2 * width for side in plane.shape], width)


def among_zeros(plane: np.ndarray, shape: Sequence[int], start: int = 0) -> np.ndarray:
    """The plane in a larger one, from `start` on both axes. `np.pad` takes far longer to set up."""
    padded = np.zeros(shape, plane.dtype)
    padded[start : start + len(plane), start : start + plane.shape[1]] = plane
    return padded


def _box_sums(plane: np.ndarray, factor: int, border: Any, dtype: type) -> np.ndarray:
    if factor == 1:
        return plane
    padding = [box_padding(size, factor) for size in plane.shape]
    if padding != [(0, 0), (0, 0)]:
        plane = np.pad(plane, padding, border)
    height, width = (size // factor * factor for size in plane.shape)
    if factor == 2 and plane.dtype == np.uint8 and plane.flags.c_contiguous:
        # NumPy is slow over every second value, so neighbours are read together, as the two bytes of a word.
        words = plane[:height, :width].view(np.uint16)
        pairs = words & 255
        pairs += words >> 8
        return np.add(pairs[0::2], pairs[1::2], dtype=dtype)
    rows = np.add(plane[0:height:factor], plane[1:height:factor], dtype=dtype)
    for start in range(2, factor):
        rows += plane[start:height:factor]
    sums = rows[:, 0:width:factor] + rows[:, 1:width:factor]
    for start in range(2, factor):
        sums += rows[:, start:width:factor]
    return sums
