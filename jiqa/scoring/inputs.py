"""What callers hand to a scorer, as checked arrays."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from jiqa.data.images import bulk, from_pillow, load_image
from jiqa.data.threads import Result, map_ahead
from jiqa.errors import InputError

_OVERSHOOT = 0.2  # filters and generators leave floats a little outside 0-1


class Pair(NamedTuple):
    """An image and any reference, each decoded or else with the cause."""

    name: str
    pixels: np.ndarray | InputError
    reference: np.ndarray | InputError | None


def map_pairs(
    function: Callable[[Pair], Result], images: Iterable[tuple[Any, Any]], threads_per_core: int = 1
) -> Iterator[Result]:
    """`function` of each (image, reference), decoded and worked out ahead on other threads."""

    def bulk_of_both(two: tuple[Any, Any]) -> float:
        return bulk(two[0]) * (1 + (two[1] is not None))

    return map_ahead(lambda two: function(read_pair(*two)), images, bulk_of_both, threads_per_core)


def read_pair(image: Any, reference: Any) -> Pair:
    """`reference` may be the error that the search for it gave."""
    name = str(image) if is_file(image) else "The image"
    pixels, original = _pixels_or_cause(image), None if reference is None else _pixels_or_cause(reference)
    if isinstance(pixels, np.ndarray) and isinstance(original, np.ndarray) and pixels.shape != original.shape:
        named = f" {reference}" if is_file(reference) else ""
        original = InputError(
            f"{name} is {pixels.shape[1]}x{pixels.shape[0]}, but its reference{named} is "
            f"{original.shape[1]}x{original.shape[0]}. Give a reference of the same size."
        )
    return Pair(name, pixels, original)


def _pixels_or_cause(image: Any) -> np.ndarray | InputError:
    try:
        return image if isinstance(image, InputError) else to_pixels(image)
    except InputError as error:
        return error


def is_file(image: Any) -> bool:
    return isinstance(image, str | os.PathLike) or hasattr(image, "read_bytes")


def unbatch(images: Any) -> tuple[list[Any], tuple[int, ...]]:
    """The single images in `images`, and the shape that their scores take: () for one."""
    if isinstance(images, list | tuple):
        return list(images), (len(images),)
    if is_file(images) or isinstance(images, Image.Image) or np.ndim(images) <= 3:
        return [images], ()
    batch = np.asarray(images)
    return list(batch.reshape(-1, *batch.shape[-3:])), batch.shape[:-3]


def to_pixels(image: Any) -> np.ndarray:
    """`[height, width, 3]`, uint8 or float32 in 0-1."""
    if is_file(image):
        return load_image(Path(image) if isinstance(image, str | os.PathLike) else image)
    if isinstance(image, Image.Image):
        return from_pillow(image)
    pixels = np.asarray(image)
    pixels = pixels[..., None] if pixels.ndim == 2 else pixels
    if pixels.ndim != 3 or pixels.shape[-1] not in {1, 3, 4} or not pixels.size:
        raise InputError(f"An image array is [height, width, 3]; got {pixels.shape}. Put the channels last.")
    if pixels.dtype != np.uint8:
        pixels = _checked_floats(pixels)
    if pixels.shape[-1] == 4:
        if pixels.dtype == np.uint8:
            return from_pillow(Image.fromarray(pixels))
        return pixels[..., :3] * pixels[..., 3:] + (1 - pixels[..., 3:])
    return np.broadcast_to(pixels, (*pixels.shape[:2], 3))


def _checked_floats(pixels: np.ndarray) -> np.ndarray:
    if "float" not in pixels.dtype.name:  # by name, so that bfloat16 counts
        raise InputError(f"An image array is uint8 in 0-255 or float in 0-1; got {pixels.dtype}. Convert it to one.")
    pixels = pixels.astype(np.float32)
    low, high = pixels.min(), pixels.max()
    if not np.isfinite([low, high]).all():
        raise InputError("The image holds NaN or infinity. Float images lie in 0-1.")
    if low < -_OVERSHOOT or high > 1 + _OVERSHOOT:
        fix = "Divide by 255" if high > 5 else "Undo its normalisation (from -1 to 1, use (x + 1) / 2) or clip it"
        raise InputError(f"Float images lie in 0-1, but this one runs from {low:.3g} to {high:.3g}. {fix}.")
    return pixels
