"""NumPy's forms of what `ops.filters`, `ops.resizing` and `ops.windows` do to planes. They compile nothing."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from jiqa.ops.filters import box_padding
from jiqa.ops.resizing import Kernel, taps
from jiqa.support.integers import ceil_div

_STRIP = 2**18  # values that are turned to floats at a time

Matrix: TypeAlias = Any  # SciPy's sparse one, [outputs, inputs], which resizes one side


def padded(planes: np.ndarray, width: int, border: Any) -> np.ndarray:
    if border != "constant":
        return np.asarray(np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(width, width)] * 2, border))
    return among_zeros(planes, [side + 2 * width for side in planes.shape[-2:]], width)


def among_zeros(planes: np.ndarray, size: Sequence[int], start: int = 0) -> np.ndarray:
    """The planes in larger ones, from `start` on both axes. `np.pad` takes far longer to set up."""
    height, width = planes.shape[-2:]
    larger = np.zeros((*planes.shape[:-2], *size), planes.dtype)
    larger[..., start : start + height, start : start + width] = planes
    return larger


def box_sums(plane: np.ndarray, factor: int, border: Any, dtype: type) -> np.ndarray:
    """The sums of the boxes that `box_reduce` takes the means of, for a factor from 2."""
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


def sums_by_sign(padded: np.ndarray, neighbours: Sequence[tuple[int, int]]) -> np.ndarray:
    """`[5, 1 + neighbours]`: of a plane that comes with a margin of 1, and of its product with each neighbour.

    Each term of a product follows from the terms of its factors, so the products themselves are never formed.
    """
    height, width = padded.shape
    terms = np.empty((5, height, width), np.float32)
    negative, positive, _, _, magnitude = terms
    np.less(padded, 0, out=negative)
    np.greater(padded, 0, out=positive)
    np.abs(padded, out=magnitude)
    np.multiply(terms[:2], padded * padded, out=terms[2:4])

    own = terms[:, 1:-1, 1:-1]
    sums = [_dot(own, np.ones(width - 2, np.float32))]
    for down, across in neighbours:
        other = terms[:, 1 - down : height - 1 - down, 1 - across : width - 1 - across]
        sums.append(_product_sums(own, other))
    return np.array(sums).T


def _product_sums(own: np.ndarray, other: np.ndarray) -> list[float]:
    """From the terms of its two factors. A product is below 0 where their signs differ."""
    alike = _dot(own, other)
    by_sign = (2, 2, *own.shape[1:])  # [counts or squares, below or above 0, ...]
    unlike_counts, unlike_squares = _dot(own[:4].reshape(by_sign), other[:4].reshape(by_sign)[:, ::-1])
    return [sum(unlike_counts), sum(alike[:2]), sum(unlike_squares), sum(alike[2:4]), alike[4]]


def _dot(a: np.ndarray, b: np.ndarray) -> Any:
    """Over the last two axes, as lists."""
    return np.vecdot(a, b).sum(axis=-1, dtype=np.float64).tolist()


def resize(plane: np.ndarray, size: Sequence[int], kernel: Kernel, scale: float | None = None) -> np.ndarray:
    down, across = (_resizing(side, count, kernel, scale) for side, count in zip(plane.shape, size, strict=True))
    return _transformed(plane, down, across)


def extremes_once_resized(plane: np.ndarray, size: Sequence[int]) -> tuple[np.float32, np.float32]:
    """The least and the greatest value that the plane has once it is resized bilinearly."""
    down, across = map(_to_turning_points, plane.shape, size)
    lines = down @ plane
    return -_highest(-lines, across), _highest(lines, across)


def box_sums_once_resized(plane: np.ndarray, size: Sequence[int], factor: int) -> np.ndarray:
    """`box_sums` with a border of zeros, of the plane once it is resized bilinearly."""
    down, across = (_to_boxes(side, count, factor) for side, count in zip(plane.shape, size, strict=True))
    return _transformed(plane, down, across)


@lru_cache(16)
def _resizing(side: int, count: int, kernel: Kernel, scale: float | None = None) -> Matrix:
    import scipy.sparse  # slow to import

    sources, weights = taps(side, count, scale or count / side, kernel)
    outputs = np.broadcast_to(np.arange(count), sources.shape)
    entries = weights.astype(np.float32).ravel()
    return scipy.sparse.csr_array((entries, (outputs.ravel(), sources.ravel())), (count, side))


@lru_cache(16)
def _to_turning_points(side: int, count: int) -> Matrix:
    """To the pixels where an extreme can lie. Between the same two samples a resized line is straight."""
    matrix = _resizing(side, count, "bilinear")
    if count <= side:
        return matrix
    first_sources = matrix.indices[matrix.indptr[:-1]]
    changes = (np.diff(first_sources) != 0) | (np.diff(matrix.indptr, 2) != 0)
    return matrix[np.flatnonzero(np.r_[True, changes] | np.r_[changes, True])]


@lru_cache(16)
def _to_boxes(side: int, count: int, factor: int) -> Matrix:
    import scipy.sparse  # slow to import

    before, _ = box_padding(count, factor)
    boxes = ceil_div(count, factor)
    pixels = np.arange(min(count, boxes * factor - before))
    ones = np.ones(len(pixels), np.float32)
    summing = scipy.sparse.csr_array((ones, ((pixels + before) // factor, pixels)), (boxes, count))
    return summing @ _resizing(side, count, "bilinear")


def _highest(lines: np.ndarray, across: Matrix) -> np.float32:
    """Of the lines, once resized. That never raises a line's peak, so most lines need no resizing."""
    peaks = lines.max(axis=1)
    reached = (across @ lines[peaks.argmax()]).max()
    return np.float32((across @ lines[peaks > reached].T).max(initial=reached))


def _transformed(plane: np.ndarray, down: Matrix, across: Matrix) -> np.ndarray:
    """`down @ plane @ across.T`, in float32."""
    height, width = plane.shape
    if down.shape[0] > height and across.shape[0] < width:  # enlarged first, a thin image would fill the memory
        return _transformed(plane.T, across, down).T
    return _product(across, _product(down, plane).T).T


def _product(matrix: Matrix, plane: np.ndarray) -> np.ndarray:
    if plane.size <= _STRIP:
        return np.asarray(matrix @ np.ascontiguousarray(plane, np.float32))
    result = np.empty((matrix.shape[0], plane.shape[1]), np.float32)
    step = max(_STRIP // len(plane), 16)
    for left in range(0, plane.shape[1], step):
        result[:, left : left + step] = matrix @ np.ascontiguousarray(plane[:, left : left + step], np.float32)
    return result
