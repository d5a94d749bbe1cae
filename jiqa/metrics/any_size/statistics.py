"""BRISQUE's features. They are fitted to sums over the image, which can be taken in parts."""

from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jiqa.metrics.any_size.pixels import FOR_SHORT_LOOPS, among_zeros, rounded_grey
from jiqa.metrics.any_size.resizing import resized, resizing_matrix
from jiqa.metrics.brisque import features_from_sums
from jiqa.metrics.scene_statistics import NEIGHBOURS, Sums, normalised_within
from jiqa.support.integers import ceil_div

_SIDES = (64, 128, 256)  # of the squares that are normalised in a call; a small image takes the first that it fits
_REACH = 3  # of the window
_BLOCK = 2**17  # pixels that are summed at a time; with fewer, threads wait for each other between NumPy's calls
_LONGEST_ROW = 1024  # that is summed in float32


def brisque_features(image: np.ndarray) -> np.ndarray:
    whole = rounded_grey(image)
    started = [_normalised_squares(whole)]  # under way while the host halves it
    halved = resized(whole, *(resizing_matrix(side, ceil_div(side, 2), "bicubic", 0.5) for side in whole.shape))
    started.append(_normalised_squares(halved))
    sums = np.array([_sums(_wrapped(started.pop(0), *plane.shape)) for plane in (whole, halved)])
    counts = np.array([whole.size, halved.size], np.float32)
    return np.asarray(_features(sums.astype(np.float32), counts))


def _normalised_squares(plane: np.ndarray) -> dict[tuple[int, ...], Array]:
    """X in squares, by their corners."""
    side = next((side for side in _SIDES if side >= max(plane.shape)), _SIDES[-1])
    padded = among_zeros(plane, [ceil_div(size, side) * side + 2 * _REACH for size in plane.shape], _REACH)
    span = side + 2 * _REACH
    return {
        (top, left): _normalised_square(padded[top : top + span, left : left + span].astype(np.float32))
        for top, left in product(*(range(0, size, side) for size in plane.shape))
    }


def _wrapped(squares: dict[tuple[int, ...], Array], height: int, width: int) -> np.ndarray:
    """X, with a margin of 1 from its opposite edges."""
    x = np.empty((height + 2, width + 2), np.float32)
    for (top, left), square in squares.items():
        part = x[1:-1, 1:-1][top : top + len(square), left : left + len(square)]
        part[:] = np.asarray(square)[: part.shape[0], : part.shape[1]]
    x[[0, -1]] = x[[-2, 1]]
    x[:, [0, -1]] = x[:, [-2, 1]]
    return x


@partial(jax.jit, compiler_options=FOR_SHORT_LOOPS)
def _normalised_square(square: Array) -> Array:
    return normalised_within(square)[0]


def _sums(x: np.ndarray) -> np.ndarray:
    """[samples, sums], for X and its products with its neighbours. Blocks bound its memory."""
    height, width = (side - 2 for side in x.shape)
    columns = min(width, _LONGEST_ROW)
    rows = _BLOCK // columns
    corners = product(range(0, height, rows), range(0, width, columns))
    blocks = (x[top : top + rows + 2, left : left + columns + 2] for top, left in corners)
    return np.sum([_block_sums(block) for block in blocks], axis=0)


def _block_sums(x: np.ndarray) -> np.ndarray:
    """Each term of a product follows from the terms of its factors, so the products themselves are never formed."""
    height, width = x.shape
    terms = np.empty((len(Sums._fields), height, width), np.float32)
    negative, positive, _, _, magnitude = terms
    np.less(x, 0, out=negative)
    np.greater(x, 0, out=positive)
    np.abs(x, out=magnitude)
    np.multiply(terms[:2], x * x, out=terms[2:4])

    own = terms[:, 1:-1, 1:-1]
    sums = [_dot(own, np.ones(width - 2, np.float32))]
    for down, across in NEIGHBOURS:
        other = terms[:, 1 - down : height - 1 - down, 1 - across : width - 1 - across]
        sums.append(_product_sums(own, other))
    return np.array(sums)


def _product_sums(own: np.ndarray, other: np.ndarray) -> list[float]:
    """From the terms of its two factors. A product is below 0 where their signs differ."""
    alike = Sums(*_dot(own, other))
    by_sign = (2, 2, *own.shape[1:])  # [counts or squares, below or above 0, ...]
    unlike_counts, unlike_squares = _dot(own[:4].reshape(by_sign), other[:4].reshape(by_sign)[:, ::-1])
    return [
        sum(unlike_counts),
        alike.left_count + alike.right_count,
        sum(unlike_squares),
        alike.square,
        alike.magnitude,
    ]


def _dot(a: np.ndarray, b: np.ndarray) -> Any:
    """Over the last two axes, as lists."""
    return np.vecdot(a, b).sum(axis=-1, dtype=np.float64).tolist()


@jax.jit
def _features(sums: Array, counts: Array) -> Array:
    """From [scales, samples, sums]."""

    def of_one_scale(sums: Array, count: Array) -> Array:
        return features_from_sums(Sums(*sums[0]), Sums(*sums[1:].T), count)

    return jax.vmap(of_one_scale)(sums, counts).ravel()
