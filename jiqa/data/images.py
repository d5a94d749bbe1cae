"""The one image loader: any supported file to upright uint8 RGB. docs/scoring.md states its policies."""

import functools
import io
import os
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Protocol

import numpy as np
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError

from jiqa.errors import InputError

MAX_PIXELS = 300_000_000
_TOO_LARGE = f"larger than the limit of {MAX_PIXELS // 10**6} megapixels. Cut it into parts."
_ABOVE_PILLOWS_LIMIT = (Image.DecompressionBombError, Image.DecompressionBombWarning)
_lifting_pillows_limit = threading.Lock()
_PIXELS_DECODED_AT_ONCE = 80_000_000
_SUFFIXES_BY_FORMAT = {
    "JPEG": ".jpg .jpeg .jpe .jfif",
    "PNG": ".png .apng",
    "BMP": ".bmp",
    "TIFF": ".tif .tiff",
    "WEBP": ".webp",
    "AVIF": ".avif",
    "JPEG2000": ".jp2 .j2k .j2c .jpx .jpf",
    "GIF": ".gif",
    "PPM": ".ppm .pgm .pbm .pnm",
    "HEIF": ".heic .heif",
}
IMAGE_SUFFIXES = frozenset(" ".join(_SUFFIXES_BY_FORMAT.values()).split())
_HEIC_BRANDS = (b"ftypheic", b"ftypheix", b"ftyphevc", b"ftypmif1", b"ftypmsf1")
_TIFF_BITS, _TIFF_PHOTOMETRIC = 258, 262


class ImageFile(Protocol):
    """A path, or a record of a prepared database. `str` names it in messages."""

    def read_bytes(self) -> bytes: ...

    def __hash__(self) -> int: ...


def load_image(file: ImageFile) -> np.ndarray:
    """Decode a file, whatever its extension says, to `[height, width, 3]`."""
    try:
        with file.open("rb") if isinstance(file, Path) else io.BytesIO(file.read_bytes()) as stream:
            return _decode(stream)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    except FileNotFoundError as error:
        raise InputError(f"{file}: no such file. Check the path.") from error
    except (PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"{file}: cannot be opened ({error.strerror}). Name a readable image file.") from error
    except Exception as error:  # on damaged bytes, decoders raise errors of almost any type
        raise InputError(f"{file}: truncated or corrupt ({error}). Copy or export it again.") from error


def bulk(image: object) -> float:
    """For `map_ahead`: an image file's share of the pixels that may be decoded at once, from its header."""
    try:
        if not isinstance(image, str | Path) or not os.path.isfile(image):  # a pipe can be read only once
            return 0
        with Image.open(image, formats=_formats()) as header:
            return header.width * header.height / _PIXELS_DECODED_AT_ONCE
    except _ABOVE_PILLOWS_LIMIT:
        return 1
    except Exception:  # `load_image` will say why
        return 0


@functools.cache
def _formats() -> list[str]:
    """Ready Pillow, and name the decoders that may run."""
    try:
        import pillow_heif
    except ImportError:
        pass
    else:
        pillow_heif.register_heif_opener()
    Image.init()
    return [name for name in _SUFFIXES_BY_FORMAT if name in Image.OPEN]


def _decode(stream: IO[bytes]) -> np.ndarray:
    """Pillow's own limit is below a phone's 200 megapixels. It is the program's, so it is lifted only for a moment."""
    with suppress(*_ABOVE_PILLOWS_LIMIT):
        return _decode_within_limit(stream)
    with _lifting_pillows_limit:
        limit = Image.MAX_IMAGE_PIXELS
        Image.MAX_IMAGE_PIXELS = MAX_PIXELS
        try:
            return _decode_within_limit(stream)
        except _ABOVE_PILLOWS_LIMIT as error:
            raise InputError(_TOO_LARGE) from error
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def _decode_within_limit(stream: IO[bytes]) -> np.ndarray:
    try:
        image = Image.open(stream, formats=_formats())
    except UnidentifiedImageError as error:
        stream.seek(0)
        raise InputError(_why_unreadable(stream.read(12))) from error
    if image.width * image.height > MAX_PIXELS:
        raise InputError(f"{image.width}x{image.height} is {_TOO_LARGE}")
    ImageOps.exif_transpose(image, in_place=True)
    return _to_rgb(image)


def _why_unreadable(start: bytes) -> str:
    if not start:
        return "the file is empty. Copy or export it again."
    if start[4:] in _HEIC_BRANDS and "HEIF" not in _formats():
        return 'HEIC needs an extra. Run pip install ".[heic]" in the checkout, or pip install pillow-heif.'
    return "not an image that jiqa reads, or its header is damaged. Save it as PNG, JPEG, TIFF, WebP or BMP."


def from_pillow(image: Image.Image) -> np.ndarray:
    """An image that the caller opened, under the same policies as a file."""
    return _to_rgb(ImageOps.exif_transpose(image) if image.getexif().get(0x0112, 1) != 1 else image)


def _to_rgb(image: Image.Image) -> np.ndarray:
    if image.mode.startswith(("I", "F")):
        image = _to_eight_bits(image)
    elif image.mode == "CMYK" and image.info.get("icc_profile"):
        image = _through_profile(image)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.asarray(image if image.mode == "RGB" else image.convert("RGB"))


def _to_eight_bits(image: Image.Image) -> Image.Image:
    """Deep grey, which Pillow would clip. It keeps the high byte of deep colour, so the same is done here."""
    values = np.asarray(image)
    tags = getattr(image, "tag_v2", {})
    bits = 12 if tags.get(_TIFF_BITS) == (12,) else 16
    white = 1 if image.mode == "F" else 2**bits - 1
    if not 0 <= values.min() <= values.max() <= white:
        raise InputError(
            f"its values run from {values.min():g} to {values.max():g}, outside 0 to {white}, so white is unknown. "
            "Save it with 8 or 16 bits."
        )
    grey = np.rint(values * 255) if image.mode == "F" else values >> (bits - 8)
    if tags.get(_TIFF_PHOTOMETRIC) == 0:  # zero is white; Pillow undoes that for 8 bits only
        grey = 255 - grey
    if "transparency" in image.info:
        grey = np.where(values == image.info["transparency"], 255, grey)
    return Image.fromarray(grey.astype(np.uint8))


def _through_profile(image: Image.Image) -> Image.Image:
    """Inks have no colour without their profile. One that is damaged, or not for CMYK, counts as absent."""
    try:
        profile = ImageCms.ImageCmsProfile(io.BytesIO(image.info["icc_profile"]))
        return ImageCms.profileToProfile(image, profile, ImageCms.createProfile("sRGB"), outputMode="RGB") or image
    except (OSError, ImageCms.PyCMSError):
        return image


def find_images(folder: Path, *, depth: int | None = None) -> Iterator[Path]:
    """Image files under `folder` in name order, past hidden files and folders. Links are followed once."""
    visited = set()
    for parent, folders, names in os.walk(folder, followlinks=True, onerror=_refuse_folder if depth is None else None):
        here = Path(parent)
        if (real := here.resolve()) in visited:
            folders.clear()
            continue
        visited.add(real)
        deepest = depth is not None and len(here.relative_to(folder).parts) >= depth
        folders[:] = [] if deepest else sorted(name for name in folders if not _is_hidden(name))
        yield from (here / name for name in sorted(names) if not _is_hidden(name) and has_image_suffix(name))


def has_image_suffix(name: str) -> bool:
    return name[name.rfind(".") :].lower() in IMAGE_SUFFIXES


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in {"__MACOSX", "@eaDir", "$RECYCLE.BIN", "lost+found"}


def _refuse_folder(error: OSError) -> None:
    raise InputError(f"{error.filename}: this folder cannot be listed ({error.strerror}). Check its permissions.")
