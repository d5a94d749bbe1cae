"""What callers hand to a scorer, as decoded images."""

import io
import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import repeat, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from jiqa.images.decoding.pillow import from_callers_image
from jiqa.images.folders import find_images
from jiqa.images.loading import HeldImage, naming_faults, read_raster
from jiqa.images.raster import Raster, raster_of
from jiqa.images.references import References
from jiqa.support.errors import InputError

_IMAGE = "The image"
_REFERENCE = "The reference"
_WHITES = {"uint8": 255, "uint16": 65535, "float32": 1}
# Neither a Pillow image nor an open file may be read by two threads at once. Each object has one of these, by its id.
_LOCKS = [threading.Lock() for _ in range(61)]


class Pair(NamedTuple):
    """An image and any reference, each decoded or else with the cause."""

    name: str
    image: Raster | InputError
    reference: Raster | InputError | None
    mask: np.ndarray | None = None

    @property
    def reference_error(self) -> InputError | None:
        return self.reference if isinstance(self.reference, InputError) else None


@dataclass(frozen=True)
class _Encoded:
    content: bytes
    name: str

    def read_bytes(self) -> bytes:
        return self.content

    def __str__(self) -> str:
        return self.name


def read_pair(image: Any, reference: Any, mask: np.ndarray | None = None) -> Pair:
    """`reference` may be the error that the search for it gave."""
    own = raster_or_cause(image, _IMAGE)
    name = own.name if isinstance(own, Raster) else str(image) if _is_file(image) else _IMAGE
    original = None if reference is None else raster_or_cause(reference, _REFERENCE)
    if isinstance(own, Raster) and isinstance(original, Raster) and _form(own) != _form(original):
        named = "" if original.name == _REFERENCE else f" {original.name}"
        original = InputError(
            f"{name} is {_form(own)}, but its reference{named} is {_form(original)}. Give a reference of the same size."
        )
    return Pair(name, own, original, mask)


def _form(raster: Raster) -> str:
    height, width = raster.size
    return f"{width}x{height}" + (f" in {raster.bands} bands" if raster.bands != 3 else "")


def unbatch(images: Any) -> tuple[Iterable[Any], tuple[int, ...]]:
    """The single images in `images`, and the shape that their scores take: () for one, and (-1,) for a series."""
    if is_folder(images):
        if not (files := list(find_images(Path(images)))):
            raise InputError(f"{images} holds no image files. Check the path.")
        return files, (-1,)
    if _is_file(images) or _is_stream(images) or isinstance(images, Image.Image | bytes | bytearray | memoryview):
        return [images], ()
    if hasattr(images, "__array__"):
        batch = _as_array(images, _IMAGE)
        if batch.dtype.kind in "OU":  # a column of names
            return batch.ravel().tolist(), batch.shape
        if batch.ndim <= 3:
            return [batch], ()
        return (batch[index] for index in np.ndindex(batch.shape[:-3])), batch.shape[:-3]
    if isinstance(images, list | tuple):
        return images, (-1,)
    if isinstance(images, Iterable) and not isinstance(images, Mapping):
        return map(snapshot, images), (-1,)
    return [images], ()


def paired(singles: Iterable[Any], reference: Any, given: Any) -> Iterator[tuple[Any, Any]]:
    """Each of the single images in `given` with its reference: one for all, one each, or a folder's by name."""
    if reference is None:
        return zip(singles, repeat(None))
    if is_folder(reference):
        return _paired_by_name(singles, References(Path(reference)), Path(given) if is_folder(given) else None)
    references, shape = unbatch(reference)
    if shape:
        return _paired_in_order(singles, references)
    [only] = references
    return zip(singles, repeat(raster_or_cause(only)))


def _paired_by_name(singles: Iterable[Any], references: References, folder: Path | None) -> Iterator[tuple[Any, Any]]:
    for image in singles:
        if not isinstance(image, str | os.PathLike):
            raise InputError("A folder of references is matched by name, and this image has none. Give its reference.")
        yield image, references.of(Path(image), folder)


def _paired_in_order(singles: Iterable[Any], references: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    absent = object()
    pairs = zip_longest(singles, references, fillvalue=absent)
    for count, (image, reference) in enumerate(pairs):
        if image is absent or reference is absent:
            more = count + 1 + sum(1 for _ in pairs)
            images, originals = (count, more) if image is absent else (more, count)
            raise InputError(f"There are {images} images and {originals} references. Give one, or one each.")
        yield image, reference


def with_masks(pairs: list[tuple[Any, ...]], given: np.ndarray) -> list[tuple[Any, ...]]:
    """Add one mask to all pairs, or one to each."""
    if given.ndim == 2:
        return [(*pair, given) for pair in pairs]
    masks = given.reshape(-1, *given.shape[-2:])
    if len(masks) != len(pairs):
        shapes = f"{len(pairs)} image(s) and a mask of {given.shape}"
        raise InputError(f"There are {shapes}. Give one of [height, width], or one such for each image.")
    return [(*pair, mask) for pair, mask in zip(pairs, masks, strict=True)]


def is_folder(images: Any) -> bool:
    return isinstance(images, str | os.PathLike) and os.path.isdir(images)


def is_in_memory(value: Any) -> bool:
    """Whether it is an image, and not the name of one."""
    kinds = Image.Image | bytes | bytearray | memoryview | Raster | _Encoded
    return isinstance(value, kinds) or _is_stream(value) or getattr(value, "ndim", 0) > 1


def _is_file(image: Any) -> bool:
    return isinstance(image, str | os.PathLike | HeldImage) or hasattr(image, "read_bytes")


def _is_stream(image: Any) -> bool:
    return hasattr(image, "read")


def snapshot(image: Any) -> Any:
    """The image as it is now: a generator may close a file, or fill an array anew, when it is asked for the next."""
    if _is_stream(image):
        return _read_stream(image, _IMAGE)
    if isinstance(image, Image.Image):
        return _raster(image, _IMAGE)
    return image.copy() if isinstance(image, np.ndarray) else image


def raster_or_cause(image: Any, role: str = _REFERENCE) -> Raster | InputError:
    try:
        return image if isinstance(image, InputError | Raster) else _raster(image, role)
    except InputError as error:
        return error


def _raster(image: Any, role: str) -> Raster:
    if isinstance(image, str | os.PathLike):
        return read_raster(Path(image))
    if _is_file(image):
        return read_raster(image)
    if isinstance(image, bytes | bytearray | memoryview):
        return read_raster(_Encoded(bytes(image), role))
    if _is_stream(image):
        return read_raster(_read_stream(image, role))
    if isinstance(image, Image.Image):
        name = str(getattr(image, "filename", "") or role)
        with _lock_of(image), naming_faults(name):
            return replace(from_callers_image(image), name=name)
    if not hasattr(image, "__array__"):
        raise InputError(
            f"{role} is a {type(image).__name__}. Give a path, bytes, an open file, a PIL image or an array."
        )
    return _from_array(_as_array(image, role), role)


def _lock_of(value: object) -> threading.Lock:
    return _LOCKS[id(value) % len(_LOCKS)]


def _read_stream(stream: Any, role: str) -> _Encoded:
    """From its start, as Pillow does, since one that was just written stands at its end."""
    name = stream.name if isinstance(getattr(stream, "name", None), str) else role
    if isinstance(stream, io.TextIOBase) or getattr(stream, "closed", False):
        raise InputError(f"{name}: the file is closed, or open as text. Open it with 'rb'.")
    with _lock_of(stream), naming_faults(name):
        if hasattr(stream, "seekable") and stream.seekable():
            stream.seek(0)
        return _Encoded(bytes(stream.read()), name)


def _as_array(image: Any, role: str) -> np.ndarray:
    try:
        return np.asarray(image)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{role} cannot be read as an array ({str(error).splitlines()[0]}). Move it to the host; or under jit or "
            "grad, use scorer.loss."
        ) from error


def _from_array(pixels: np.ndarray, role: str) -> Raster:
    bands = pixels.shape[-1] if pixels.ndim == 3 else 1
    has_channels_last = bands in {1, 3, 4} or bands < min(pixels.shape[:2])
    if pixels.ndim not in {2, 3} or not pixels.size or not has_channels_last:
        raise InputError(f"An image array is [height, width, 3]; got {pixels.shape}. Put the channels last.")
    is_float = "float" in pixels.dtype.name  # by name, so that bfloat16 counts
    if is_float:
        pixels = pixels.astype(np.float32, copy=False)
    elif pixels.dtype.kind not in "iu":
        raise InputError(f"An image array is uint8, uint16 or float in 0-1; got {pixels.dtype}. Convert it to one.")
    raster = raster_of(pixels, _WHITES.get(pixels.dtype.name), last_is_alpha=bands == 4)
    all_bands = pixels if bands == 4 else None  # an array does not say whether its fourth is alpha
    return replace(raster, name=role, all_bands=all_bands, for_networks=raster.floats if is_float else None)
