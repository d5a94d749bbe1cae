"""JPEG XL, through the C interface of the libjxl that comes with imagecodecs.

imagecodecs' own function gives the samples alone: no depth, no colour space, and for a lossy file with an ICC profile,
linear light in 8 bits. The Pillow plug-ins that give the profile are under the GPL.
"""

import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_double, c_size_t, c_uint32, c_void_p
from dataclasses import replace
from typing import IO, Any

import numpy as np

from jiqa.images import colour_spaces
from jiqa.images.colour_spaces import ColourSpace
from jiqa.images.decoding import boxes, tags
from jiqa.images.notices import LeftOut, Notice
from jiqa.images.raster import MORE_FRAMES, Raster, check_size, raster_of, white_of
from jiqa.support.errors import InputError

SIGNATURES = (b"\xff\x0a", b"\0\0\0\x0cJXL ")
_HEADER_BYTES = 2**20  # metadata may stand before the size

# The constants and structures of jxl/decode.h.
_SUCCESS = 0
_NEEDS_BUFFER = 5
_BASIC_INFO = 0x40
_COLOUR_ENCODING = 0x100
_FULL_IMAGE = 0x1000
_ORIGINAL_PROFILE = 0
_DEPTH_FROM_CODESTREAM = 1
_GAMMA = 65535
_DATA_TYPES = {"float32": 0, "uint8": 2, "uint16": 3}


class _BasicInfo(ctypes.Structure):
    _fields_ = (
        *((name, c_uint32) for name in ("has_container", "width", "height", "bits", "exponent_bits")),
        ("tone_mapping", c_uint32 * 4),
        *((name, c_uint32) for name in ("uses_original_profile", "has_preview", "has_animation", "orientation")),
        *((name, c_uint32) for name in ("colours", "extras", "alpha_bits", "alpha_exponent_bits", "is_premultiplied")),
        ("rest", c_uint32 * 33),
    )


class _ColourEncoding(ctypes.Structure):
    _fields_ = (
        ("model", c_uint32),
        ("white_code", c_uint32),
        ("white", c_double * 2),
        ("primaries_code", c_uint32),
        ("primaries", c_double * 6),
        ("transfer", c_uint32),
        ("gamma", c_double),
        ("intent", c_uint32),
    )


class _PixelFormat(ctypes.Structure):
    _fields_ = (("bands", c_uint32), ("data_type", c_uint32), ("endianness", c_uint32), ("alignment", c_size_t))


class _ColourManager(ctypes.Structure):
    _fields_ = (("pointers", c_void_p * 8),)


def size(stream: IO[bytes]) -> tuple[int, int]:
    with _decoder(stream.read(_HEADER_BYTES)) as decoder:
        info = decoder.basic_info()
        return info.height, info.width


def decode(stream: IO[bytes]) -> Raster:
    content = stream.read()
    with _decoder(content) as decoder:
        info = decoder.basic_info()
        check_size(info.height, info.width)
        space = decoder.colour_space(info)
        samples = decoder.first_frame(info)
        left_out = [MORE_FRAMES] if info.has_animation and decoder.advance() != _SUCCESS else []
    if unread := info.extras - bool(info.alpha_bits):
        left_out.append(Notice(LeftOut.BANDS, f"{unread} band(s) beside its picture are not read"))
    raster = raster_of(samples, white_of(samples, info.bits))
    gain_map = boxes.content_of(stream, b"jhgm") if info.has_container else b""
    return replace(
        raster.without_premultiplying() if info.is_premultiplied else raster,
        space=space,
        gain_map=gain_map and tags.digest(gain_map),
        left_out=tuple(left_out),
    )


class _Decoder:
    """Its methods are called in the order in which they stand."""

    def __init__(self, handle: c_void_p) -> None:
        self._handle = handle

    def call(self, name: str, *arguments: Any, expected: int = _SUCCESS) -> None:
        if (status := self._status(name, *arguments)) != expected:
            raise ValueError(f"JxlDecoder{name} gave {status}")

    def advance(self) -> int:
        return self._status("ProcessInput")

    def basic_info(self) -> _BasicInfo:
        self.call("ProcessInput", expected=_BASIC_INFO)
        self.call("GetBasicInfo", byref(info := _BasicInfo()))
        return info

    def colour_space(self, info: _BasicInfo) -> ColourSpace:
        """The space of the original, which the samples are then decoded to."""
        self.call("ProcessInput", expected=_COLOUR_ENCODING)
        if self._status("GetColorAsEncodedProfile", _ORIGINAL_PROFILE, byref(tag := _ColourEncoding())) == _SUCCESS:
            transfer = (
                colour_spaces.transfer_of_gamma(tag.gamma)
                if tag.transfer == _GAMMA
                else colour_spaces.transfer_of_code(tag.transfer)
            )
            primaries = (*tag.white, *tag.primaries) if info.colours == 3 else ()
            return colour_spaces.from_chromaticities(primaries, transfer)
        self.call("GetICCProfileSize", _ORIGINAL_PROFILE, byref(length := c_size_t()))
        profile = ctypes.create_string_buffer(length.value)
        self.call("GetColorAsICCProfile", _ORIGINAL_PROFILE, profile, length)
        if not info.uses_original_profile:
            self.call("SetCms", _library().JxlGetDefaultCms().contents)
            self.call("SetOutputColorProfile", None, profile, length)
        return colour_spaces.from_profile(profile.raw)

    def first_frame(self, info: _BasicInfo) -> np.ndarray:
        self.call("ProcessInput", expected=_NEEDS_BUFFER)
        dtype = "float32" if info.exponent_bits or info.bits > 16 else "uint16" if info.bits > 8 else "uint8"
        samples = np.empty((info.height, info.width, info.colours + bool(info.alpha_bits)), dtype)
        layout = _PixelFormat(samples.shape[2], _DATA_TYPES[dtype])
        self.call("SetImageOutBuffer", byref(layout), c_void_p(samples.ctypes.data), c_size_t(samples.nbytes))
        if dtype != "float32":
            self.call("SetImageOutBitDepth", (c_uint32 * 3)(_DEPTH_FROM_CODESTREAM))
        self.call("ProcessInput", expected=_FULL_IMAGE)
        return samples

    def _status(self, name: str, *arguments: Any) -> int:
        return int(getattr(_library(), f"JxlDecoder{name}")(self._handle, *arguments))


@contextmanager
def _decoder(content: bytes) -> Iterator[_Decoder]:
    handle = c_void_p(_library().JxlDecoderCreate(None))
    try:
        decoder = _Decoder(handle)
        decoder.call("SubscribeEvents", _BASIC_INFO | _COLOUR_ENCODING | _FULL_IMAGE)
        decoder.call("SetInput", content, c_size_t(len(content)))
        yield decoder
    finally:
        _library().JxlDecoderDestroy(handle)


@functools.cache
def _library() -> ctypes.CDLL:
    """A symbol is sought in the extension, and then in the libraries that it is linked to."""
    from imagecodecs import _jpegxl

    library = ctypes.CDLL(_jpegxl.__file__)
    try:
        library.JxlDecoderCreate.restype = c_void_p
        library.JxlGetDefaultCms.restype = ctypes.POINTER(_ColourManager)
    except AttributeError as error:
        raise InputError("this build of imagecodecs does not export libjxl. Decode it to PNG with djxl.") from error
    return library
