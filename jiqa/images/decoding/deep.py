"""PNG, JPEG, JPEG 2000, AVIF, HEIC and PNM of more than 8 bits, which Pillow would cut to 8, or misread."""

import io
from dataclasses import replace
from typing import IO, Any

import numpy as np

from jiqa.images.decoding import boxes, pillow, tags
from jiqa.images.raster import Raster, raster_of, upright
from jiqa.support.errors import InputError

_HEADER_BYTES = 2**20  # a profile may stand before the depth
_JPEG_2000_START = b"\xff\x4f\xff\x51"


def decode(header: Any, stream: IO[bytes]) -> Raster | None:
    """None for a file that Pillow reads whole. `header` is Pillow's."""
    white = _white(header, stream)
    if white == 255:
        return None
    stream.seek(0)
    content = stream.read()
    samples = upright(_samples(header, content, white), tags.orientation(header))
    raster = replace(raster_of(samples, white), left_out=pillow.more_frames(header))
    if header.mode == "RGBa":
        raster = raster.without_premultiplying()
    if header.format not in {"AVIF", "HEIF", "PPM"}:
        return raster.with_stated_depth(tags.significant_bits(header, stream))
    # Pillow rounds these to 8 bits in its own way, and models know their training images by those values.
    return replace(raster, for_networks=lambda: pillow.decode(pillow.open_header(io.BytesIO(content))).eight_bits())


def _white(header: Any, stream: IO[bytes]) -> int:
    if header.format == "PPM":
        [tile] = header.tile
        return int(tile.args[-1]) if tile.codec_name == "ppm" and tile.args[-1] > 255 else 255
    if header.format in {"JPEG", "MPO", "HEIF"} and header.mode != "I;16":
        return int(2 ** header.info.get("bit_depth", 8) - 1)
    if header.format not in {"PNG", "JPEG2000", "AVIF"} or header.mode in {"CMYK", "P", "PA"}:
        return 255
    stream.seek(0)
    if header.format == "PNG":
        return 65535 if stream.read(25)[24] == 16 else 255
    start = stream.read(_HEADER_BYTES)
    if header.format == "JPEG2000":
        place = start.find(_JPEG_2000_START)
        return 2 ** ((start[place + 42] & 0x7F) + 1) - 1 if place >= 0 else 255
    # A grid of tiles, and a sequence, have no such property of their own.
    flags = (boxes.primary_property(stream, b"av1C") or start.partition(b"av1C")[2])[2]
    return 255 if not flags & 0x40 else 4095 if flags & 0x20 else 1023


def _samples(header: Any, content: bytes, white: int) -> np.ndarray:
    import imagecodecs

    if header.format == "PNG":
        return imagecodecs.png_decode(content)
    if header.format == "AVIF":
        return imagecodecs.avif_decode(content, 0)
    if header.format == "HEIF":
        import pillow_heif

        return np.array(pillow_heif.open_heif(content, convert_hdr_to_8bit=False, hdr_to_16bit=False))
    if header.format in {"JPEG", "MPO"}:
        if header.mode == "CMYK":
            raise InputError(f"it is a CMYK JPEG of {white.bit_length()} bits. Save it as RGB.")
        if content.rfind(b"\xff\xd9") < content.rfind(b"\xff\xda"):  # libjpeg would make up the rest
            raise EOFError("its pixels end early")
        return imagecodecs.jpeg8_decode(content)
    if header.format == "JPEG2000":
        samples = imagecodecs.jpeg2k_decode(content, planar=False)
        if samples.dtype.kind == "i":  # signed samples are centred on 0
            return (samples.astype(np.int64) + (white + 1) // 2).astype(samples.dtype.name.replace("int", "uint"))
        return samples
    shape = (header.height, header.width, len(header.getbands()))
    return np.frombuffer(content, ">u2", np.prod(shape), header.tile[0].offset).reshape(shape).astype(np.uint16)
