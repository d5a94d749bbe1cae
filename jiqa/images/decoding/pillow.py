"""Decodes what Pillow reads correctly: 8-bit images, and deep grey ones."""

import functools
import io
import os
import struct
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image, ImageCms, ImageOps

from jiqa.images.decoding import tags
from jiqa.images.notices import LeftOut, Notice
from jiqa.images.raster import MORE_FRAMES, Raster, check_size, raster_of, upright, white_of
from jiqa.support.errors import InputError

_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "AVIF", "JPEG2000", "GIF", "PPM")
_HEIC_BRANDS = (b"ftypheic", b"ftypheix", b"ftyphevc", b"ftypmif1", b"ftypmsf1")
_WITH_SKIPPED_TAGS = {"PNG", "AVIF", "JPEG2000", "BMP"}  # of colour, which Pillow does not read
_TIFF_BITS = 258
_TIFF_PHOTOMETRIC = 262
_MPO_ENTRIES = 0xB002
_JPEG_FRAMES = {0xC0, 0xC1, 0xC2, 0xC3, 0xC9, 0xCA, 0xCB}  # the markers that the depth follows


def open_header(stream: IO[bytes]) -> Image.Image:
    """As `Image.open`, but under our limit of size. Pillow's is a global, and is below a phone's photograph."""
    stream.seek(0)
    start = stream.read(16)
    for reader in _readers_for(start):
        stream.seek(0)
        with suppress(SyntaxError, IndexError, TypeError, struct.error):  # Pillow's ways to say "not my format"
            image: Image.Image = reader(stream)
            check_size(image.height, image.width)
            return image
    if not start:
        raise InputError("the file is empty. Copy or export it again.")
    if start[4:12] in _HEIC_BRANDS and not _heif_reader():
        raise InputError('HEIC needs an extra. Run pip install ".[heic]" in the checkout, or pip install pillow-heif.')
    raise InputError("not an image that jiqa reads, or its header is damaged. Save it as PNG, JPEG, TIFF, WebP or BMP.")


def _readers_for(start: bytes) -> list[Callable[..., Any]]:
    Image.init()
    known = [Image.OPEN[name] for name in _FORMATS if name in Image.OPEN]
    readers: list[Callable[..., Any]] = [reader for reader, accepts in known if accepts and accepts(start) is True]
    if start[4:8] == b"ftyp" and (heif := _heif_reader()):
        readers.append(heif)
    if start.startswith(b"\xff\xd8\xff"):
        readers.append(_deep_jpeg_header)
    return readers


def _deep_jpeg_header(stream: IO[bytes]) -> Image.Image:
    """Pillow opens no JPEG of more than 8 bits. It reads the tags of a copy that claims to have 8."""
    content = bytearray(stream.read())
    place = 2
    while content[place + 1] not in _JPEG_FRAMES:
        place += 2 + int.from_bytes(content[place + 2 : place + 4])
    bits = content[place + 4]
    if not 8 < bits <= 16:
        raise SyntaxError("not a deep JPEG")
    content[place + 4] = 8
    header = Image.OPEN["JPEG"][0](io.BytesIO(content), "")
    header.info["bit_depth"] = bits
    return header


@functools.cache
def _heif_reader() -> Callable[..., Any] | None:
    try:
        from pillow_heif import HeifImageFile
    except ImportError:
        return None
    return HeifImageFile


def decode(image: Image.Image) -> Raster:
    """Decode an image that we opened ourselves, and so may change."""
    left_out = (*more_frames(image), *_lost_depth(image))
    image.load()
    if tags.orientation(image) != 1:
        with suppress(AttributeError, KeyError, OSError, TypeError, ValueError, struct.error):
            ImageOps.exif_transpose(image, in_place=True)  # once it has turned, it may fail to rewrite malformed tags
    return replace(_raster(image, orientation=1), left_out=left_out)


def from_callers_image(image: Image.Image) -> Raster:
    """Decode the current frame of a caller's image. The image is loaded, and otherwise unchanged."""
    left_out = _lost_depth(image)
    image.load()
    file = getattr(image, "filename", "")
    with open(file, "rb") if image.format in _WITH_SKIPPED_TAGS and os.path.isfile(file) else nullcontext() as stream:
        space = tags.colour_space(image, stream)
    return replace(_raster(image, tags.orientation(image)), space=space, left_out=left_out)


def more_frames(image: Any) -> tuple[Notice, ...]:
    if image.format == "MPO":  # a phone's JPEG often carries a preview or a gain map this way
        has_more = any("Multi-Frame" in entry["Attribute"]["MPType"] for entry in image.mpinfo[_MPO_ENTRIES][1:])
    else:
        has_more = image.format != "TIFF" and getattr(image, "is_animated", False)
    return (MORE_FRAMES,) if has_more else ()


def _lost_depth(image: Any) -> tuple[Notice, ...]:
    if image.mode.startswith(("I", "F")):
        return ()
    tiles = getattr(image, "tile", None)
    arguments = tiles[0].args if tiles else ""
    bits = max(
        image.info.get("bit_depth", 8),
        *getattr(image, "tag_v2", {}).get(_TIFF_BITS, ()),
        16 if image.format == "PNG" and ";16" in arguments else 8,
        arguments[-1].bit_length() if image.format == "PPM" and isinstance(arguments, tuple) else 8,
    )
    text = f"only 8 of its {bits} bits are read. For all of them, name an RGB file by its path"
    return (Notice(LeftOut.BITS, text),) if bits > 8 else ()


def _raster(image: Image.Image, orientation: int) -> Raster:
    if image.mode.startswith(("I", "F")):
        samples, white = _deep_grey(image)
    else:
        if image.mode == "CMYK":
            image = inks_in_srgb(image, image.info.get("icc_profile") or b"")
        mode = "RGBA" if image.has_transparency_data else "RGB"
        samples = np.asarray(image if image.mode == mode else image.convert(mode))
        white = 255
    return replace(raster_of(upright(samples, orientation), white), states_depth="bit_depth" in image.info)


def _deep_grey(image: Image.Image) -> tuple[np.ndarray, float | None]:
    stored = np.asarray(image)
    fields = getattr(image, "tag_v2", {})
    bits = 12 if fields.get(_TIFF_BITS) == (12,) else 8 * stored.itemsize
    white = 65535 if image.format == "PPM" and image.mode != "F" else white_of(stored, bits)
    values = stored
    if white and fields.get(_TIFF_PHOTOMETRIC) == 0:  # zero is white; Pillow undoes that for 8 bits only
        values = white - stored
    if white and "transparency" in image.info:
        values = np.dstack([values, np.where(stored == image.info["transparency"], 0, white).astype(values.dtype)])
    return values, white


def inks_in_srgb(image: Image.Image, profile: bytes) -> Image.Image:
    """Inks have no colour without their profile. One that is damaged, or not for CMYK, counts as absent."""
    try:
        inks = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        return ImageCms.profileToProfile(image, inks, ImageCms.createProfile("sRGB"), outputMode="RGB") or image
    except (OSError, ImageCms.PyCMSError):
        return image.convert("RGB")
