"""What a file that Pillow opens says beside its pixels: colour space, orientation, depth and gain map."""

import hashlib
import io
import re
import struct
from contextlib import suppress
from typing import IO, Any

from PIL import ExifTags

from jiqa.images import colour_spaces
from jiqa.images.colour_spaces import SRGB, ColourSpace
from jiqa.images.decoding import boxes

_PNG_SIGNATURE_BYTES = 8
_PQ_PROFILE_NAME = b"ITUR_2100_PQ_FULL\0"  # by which a PNG said PQ before there was a chunk for it
_ADOBE_RGB_INDEX = "R03"  # by which a camera's JPEG says Adobe RGB, with no profile
_UNCALIBRATED = 0xFFFF
_BMP_V5 = struct.Struct("<14xI52x4s52xII")
_LONGEST_PROFILE = 2**24
_GAIN_MAP_NAMES = re.compile(rb"hdr-gain-map|hdrgainmap|urn:iso:std:iso:ts:21496")  # Adobe's, Apple's and ISO's


def colour_space(header: Any, stream: IO[bytes] | None) -> ColourSpace:
    """By each format's order of precedence. `header` is Pillow's, which lacks some tags that only `stream` has."""
    info = header.info
    if header.format == "PNG" and stream:
        chunks = _png_chunks(stream)
        if len(codes := chunks.get(b"cICP", b"")) == 4:
            return colour_spaces.from_codes(codes[0], codes[1], is_narrow=not codes[3])
        if chunks.get(b"iCCP", b"").startswith(_PQ_PROFILE_NAME):
            return colour_spaces.from_codes(9, 16)
    if profile := info.get("icc_profile") or (stream and _skipped_profile(header, stream)):
        return colour_spaces.from_profile(profile)
    if header.format == "AVIF" and stream and (codes := boxes.primary_property(stream, b"colrnclx")):
        return colour_spaces.from_codes(*struct.unpack_from(">HH", codes))
    if nclx := info.get("nclx_profile"):
        return colour_spaces.from_codes(nclx["color_primaries"], nclx["transfer_characteristics"])
    if "srgb" not in info and ("gamma" in info or "chromaticity" in info):
        transfer = colour_spaces.transfer_of_gamma(info.get("gamma", 0))
        return colour_spaces.from_chromaticities(info.get("chromaticity", ()), transfer)
    return colour_spaces.ADOBE_RGB if _exif_says_adobe_rgb(header) else SRGB


def _skipped_profile(header: Any, stream: IO[bytes]) -> bytes:
    """The ICC profile of a format in which Pillow reads none."""
    stream.seek(0)
    if header.format == "JPEG2000" and header.codec == "jp2":
        colour = boxes.content_of(io.BytesIO(boxes.content_of(stream, b"jp2h")), b"colr")
        return colour[3:] if colour[:1] in {b"\2", b"\3"} else b""
    if header.format == "BMP" and len(start := stream.read(_BMP_V5.size)) == _BMP_V5.size:
        header_bytes, kind, offset, length = _BMP_V5.unpack(start)
        if (header_bytes, kind) == (124, b"DEBM"):  # "embedded", backwards
            stream.seek(14 + offset)
            return stream.read(min(length, _LONGEST_PROFILE))
    return b""


def _exif_says_adobe_rgb(header: Any) -> bool:
    if header.format not in {"JPEG", "MPO"} or _ADOBE_RGB_INDEX.encode() not in header.info.get("exif", b""):
        return False
    with suppress(Exception):  # as in `orientation`
        exif = header.getexif()
        index = exif.get_ifd(ExifTags.IFD.Interop)[ExifTags.Interop.InteropIndex]
        space = exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ColorSpace]
        return (index, space) == (_ADOBE_RGB_INDEX, _UNCALIBRATED)
    return False


def orientation(header: Any) -> int:
    """EXIF's number. A malformed block, on which Pillow raises errors of any type, leaves the image as it is stored."""
    with suppress(Exception):
        return int(header.getexif().get(ExifTags.Base.Orientation, 1))
    return 1


def significant_bits(header: Any, stream: IO[bytes]) -> int | None:
    """The depth that a PNG's sBIT chunk states."""
    return max(_png_chunks(stream).get(b"sBIT", b"")[:1], default=None) if header.format == "PNG" else None


def gain_map(header: Any, stream: IO[bytes]) -> bytes:
    """A digest that covers the file's gain map; empty if it has none."""
    if "mp" in header.info:  # further images follow the first, in whose pixels no marker of a start can occur
        stream.seek(sum(len(content) + 4 for _, content in header.applist))
        _, _, further = stream.read().partition(b"\xff\xd8\xff")
        return digest(further) if _GAIN_MAP_NAMES.search(further[: 2**18]) else b""
    if header.format in {"AVIF", "HEIF"} and (
        b"tmap" in boxes.content_of(stream, b"ftyp") or _GAIN_MAP_NAMES.search(boxes.content_of(stream, b"meta"))
    ):
        stream.seek(0)
        return digest(stream.read())
    return b""


def digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _png_chunks(stream: IO[bytes]) -> dict[bytes, bytes]:
    """The start of each chunk before the pixels. Pillow skips some."""
    chunks: dict[bytes, bytes] = {}
    place = _PNG_SIGNATURE_BYTES
    while True:
        stream.seek(place)
        length, kind = struct.unpack(">I4s", stream.read(8))
        if kind == b"IDAT":
            return chunks
        chunks[kind] = stream.read(min(length, len(_PQ_PROFILE_NAME)))
        place += length + 12  # with its length, kind and checksum
