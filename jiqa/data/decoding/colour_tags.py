"""Colour spaces that PNG, AVIF and HEIC name without an ICC profile. They are not converted, so they get a warning."""

import io
import struct
from typing import IO, Any

import numpy as np

from jiqa.data.notices import Notice

# The code points of ITU-T H.273, in which 2 means unspecified.
_SRGB_PRIMARIES = {1, 2}
_SRGB_TRANSFERS = {1, 2, 4, 6, 13, 14, 15}  # with the curves of video, which displays show much like sRGB's
_SRGB_GAMMA = 1 / 2.2
_SRGB_CHROMATICITY = (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)  # of white, red, green and blue
_HEADER_BYTES = 2**16
_PNG_SIGNATURE_BYTES = 8


def notices(header: Any, stream: IO[bytes]) -> tuple[Notice, ...]:
    """`header` is Pillow's."""
    if header.info.get("icc_profile"):
        return ()
    if header.format == "PNG":
        tag = _png_tag(header.info, stream)
    elif header.format in {"AVIF", "HEIF"}:
        tag = _nclx_tag(stream)
    else:
        tag = None
    if not tag:
        return ()
    text = f"its {tag} names a colour space other than sRGB, and its values are taken as sRGB. Convert it to sRGB first"
    return (Notice("colour profiles", text),)


def _png_tag(info: dict[str, Any], stream: IO[bytes]) -> str | None:
    """The chunk that departs from sRGB. They are tried in the standard's order of precedence."""
    if codes := _png_codes(stream):
        return None if _is_srgb(*codes) else "cICP chunk"
    if "srgb" in info:
        return None
    if abs((info.get("gamma") or _SRGB_GAMMA) - _SRGB_GAMMA) > 0.01:
        return "gAMA chunk"
    chromaticity = info.get("chromaticity", ())
    if len(chromaticity) == len(_SRGB_CHROMATICITY) and not np.allclose(chromaticity, _SRGB_CHROMATICITY, atol=0.005):
        return "cHRM chunk"
    return None


def _png_codes(stream: IO[bytes]) -> bytes:
    """The primaries and the transfer curve in a cICP chunk, which Pillow skips."""
    stream.seek(_PNG_SIGNATURE_BYTES)
    while True:
        length, kind = struct.unpack(">I4s", stream.read(8))
        if kind == b"IDAT":
            return b""
        if kind == b"cICP":
            return stream.read(2)
        stream.seek(length + 4, io.SEEK_CUR)  # with its checksum


def _nclx_tag(stream: IO[bytes]) -> str | None:
    """The first such box is the main image's."""
    stream.seek(0)
    _, found, box = stream.read(_HEADER_BYTES).partition(b"colrnclx")
    if not found or len(box) < 4:
        return None
    return None if _is_srgb(*struct.unpack_from(">HH", box)) else "nclx box"


def _is_srgb(primaries: int, transfer: int) -> bool:
    return primaries in _SRGB_PRIMARIES and transfer in _SRGB_TRANSFERS
