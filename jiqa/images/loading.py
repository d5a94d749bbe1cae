"""The one image loader. docs/images.md states its policies."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import IO, Protocol, TypeAlias

import numpy as np
from PIL import Image

from jiqa.images.decoding import deep, jpeg_xl, pillow, tags
from jiqa.images.raster import Raster
from jiqa.support.errors import InputError

_PIXELS_DECODED_AT_ONCE = 80_000_000
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Canon's, Olympus's, Panasonic's and Fujifilm's, each with its place. Other raw files are TIFFs.
_RAW_SIGNATURES = {b"CR\2\0": 8, b"ftypcrx ": 4, b"IIRO": 0, b"IIU\0": 0, b"FUJIFILM": 0}


class EncodedImage(Protocol):
    """A path, or a record of a prepared database."""

    def read_bytes(self) -> bytes: ...

    def __hash__(self) -> int: ...


@dataclass(frozen=True, eq=False)
class HeldImage:
    """An image that a caller has in memory."""

    name: str
    raster: Raster

    def __str__(self) -> str:
        return self.name


ImageFile: TypeAlias = EncodedImage | HeldImage  # `str` names it in messages


def load_image(file: ImageFile) -> np.ndarray:
    """Decode a file to what networks train on: sRGB, as uint8 `[height, width, 3]`."""
    return read_raster(file).checked().as_learned()


def read_raster(file: ImageFile) -> Raster:
    """Decode a file at its own depth and in its own colour space, whatever its extension says."""
    if isinstance(file, HeldImage):
        return replace(file.raster, name=file.name)
    with naming_faults(str(file)), _opened(file) as stream:
        if decoder := _own_decoder(stream):
            raster = decoder.decode(stream)
        else:
            header = pillow.open_header(stream)
            raster = deep.decode(header, stream) or pillow.decode(header)
            raster = replace(raster, space=tags.colour_space(header, stream), gain_map=tags.gain_map(header, stream))
    return replace(raster, name=str(file))


@contextmanager
def naming_faults(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except FileNotFoundError as error:
        raise InputError(f"{name}: no such file. Check the path.") from error
    except (PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"{name}: cannot be opened ({error.strerror}). Name a readable image file.") from error
    except Image.DecompressionBombError as error:
        raise InputError(f"{name}: above Pillow's limit of size. Raise PIL.Image.MAX_IMAGE_PIXELS.") from error
    except MemoryError:
        raise
    except Exception as error:  # on damaged bytes, decoders raise errors of almost any type
        raise InputError(f"{name}: truncated or corrupt ({error}). Copy or export it again.") from error


def memory_share(image: object) -> float:
    """For `map_ahead`: an image file's share of the pixels that may be decoded at once, from its header."""
    try:
        if not isinstance(image, str | Path) or not os.path.isfile(image):  # a pipe can be read only once
            return 0
        with open(image, "rb") as stream:
            decoder = _own_decoder(stream)
            sides = decoder.size(stream) if decoder else pillow.open_header(stream).size
    except Exception:  # `read_raster` will say why
        return 0
    return sides[0] * sides[1] / _PIXELS_DECODED_AT_ONCE


def _opened(file: EncodedImage) -> IO[bytes]:
    if not isinstance(file, Path):
        return io.BytesIO(file.read_bytes())
    if file.is_fifo():
        return io.BytesIO(_read_pipe(file))
    return file.open("rb")


def _read_pipe(pipe: Path) -> bytes:
    """An ordinary `open` would wait for a writer for ever."""
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as stream:
        os.set_blocking(stream.fileno(), True)
        if content := stream.read():
            return content
    raise InputError("a pipe that nothing writes to. Name an image file.")


def _own_decoder(stream: IO[bytes]) -> ModuleType | None:
    start = stream.read(16)
    stream.seek(0)
    if start.startswith(jpeg_xl.SIGNATURES):
        return jpeg_xl
    is_raw = any(start.startswith(signature, place) for signature, place in _RAW_SIGNATURES.items())
    if not (is_raw or start.startswith(_TIFF_SIGNATURES)):
        return None

    from jiqa.images.decoding import tiff  # slow to import

    if is_raw:
        raise InputError(tiff.RAW_FILE)
    return tiff
