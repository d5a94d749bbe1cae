"""TIFF. tifffile reads grey and RGB in every layout, and Pillow the kinds that need converting."""

from dataclasses import replace
from itertools import islice
from typing import IO, Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from jiqa.images import colour_spaces
from jiqa.images.decoding import pillow
from jiqa.images.notices import LeftOut, Notice
from jiqa.images.raster import MAX_PIXELS, MORE_FRAMES, Raster, check_size, raster_of, upright, white_of
from jiqa.support.errors import InputError

_COLOUR_BANDS = {PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.MINISWHITE: 1, PHOTOMETRIC.RGB: 3}
_ALPHAS = {EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA}
_WIDER = {"bool": "uint8", "float16": "float32"}
_PAGES_SEARCHED = 32
RAW_FILE = "a camera's raw file, which holds no finished picture. Develop it first, and score the TIFF or JPEG."


def size(stream: IO[bytes]) -> tuple[int, int]:
    with tifffile.TiffFile(stream, name="image") as file:
        return file.pages.first.imagelength, file.pages.first.imagewidth


def decode(stream: IO[bytes]) -> Raster:
    with tifffile.TiffFile(stream, name="image") as file:
        page = file.pages.first
        _check(page, file.filehandle.size)
        raster = _through_pillow(page, stream) if _is_for_pillow(page) else _raster(page)
        raster = replace(raster, space=colour_spaces.from_profile(page.iccprofile or b""))
        others: Any = islice(file.pages, 1, _PAGES_SEARCHED)
        if page.imagedepth > 1 or any(not other.subfiletype & 0b101 for other in others):  # not a preview or a mask
            return replace(raster, left_out=(*raster.left_out, MORE_FRAMES))
        return raster


def _check(page: Any, file_size: int) -> None:
    if page.is_dng or (page.is_reduced and page.subifds):  # the first page of those is a thumbnail
        raise InputError(RAW_FILE)
    check_size(page.imagelength, page.imagewidth)
    if max(page.size, np.prod(page.chunks, dtype=float)) > 4 * MAX_PIXELS:
        raise InputError(f"it has more than the limit of {4 * MAX_PIXELS:,} samples. Cut it into parts.")
    if page.dtype is None or page.dtype.kind == "c":
        raise InputError(
            f"its {page.bitspersample}-bit samples are of a kind that jiqa does not read. Use 8 or 16 bits."
        )
    ends = [offset + count for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True)]
    if page.compression != COMPRESSION.NONE and max(ends) > file_size:
        raise EOFError("its pixels end early")


def _is_for_pillow(page: Any) -> bool:
    if _has_inks_and_more(page):
        return False
    if page.photometric not in _COLOUR_BANDS:
        return True
    if page.bitspersample != 8 or page.dtype != np.uint8:
        return False
    is_premultiplied = page.photometric == PHOTOMETRIC.RGB and page.extrasamples == (EXTRASAMPLE.ASSOCALPHA,)
    is_interleaved = page.planarconfig == PLANARCONFIG.CONTIG
    return is_interleaved and (is_premultiplied or page.compression == COMPRESSION.OJPEG)


def _has_inks_and_more(page: Any) -> bool:
    is_cmyk = page.photometric == PHOTOMETRIC.SEPARATED and page.samplesperpixel - len(page.extrasamples) == 4
    return is_cmyk and bool(page.extrasamples) and page.dtype.kind == "u" and page.bitspersample in {8, 16}


def _through_pillow(page: Any, stream: IO[bytes]) -> Raster:
    is_planar = page.planarconfig == PLANARCONFIG.SEPARATE and page.samplesperpixel > 1
    if is_planar and page.bitspersample > 8:  # which Pillow scrambles
        raise InputError("it has deep planes that are neither grey nor RGB. Save it as RGB.")
    try:
        header = pillow.open_header(stream)
    except InputError as error:
        kind = getattr(page.photometric, "name", page.photometric)
        layout = f"{page.samplesperpixel} band(s) of {page.bitspersample} bits"
        raise InputError(f"jiqa does not read a TIFF of the kind {kind} in {layout}. Save it as RGB.") from error
    return pillow.decode(header)


def _raster(page: Any) -> Raster:
    planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # of [planes, depth, height, width, interleaved bands]
    samples = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
    samples = upright(samples, page.tags.valueof("Orientation", 1))
    samples = samples.astype(_WIDER.get(samples.dtype.name, samples.dtype), copy=False)
    white = white_of(samples, page.bitspersample)
    left_out: list[Notice] = []
    if _has_inks_and_more(page):
        samples = _inks_as_rgb(samples, page)
        white = 255
        if page.bitspersample > 8:
            left_out.append(Notice(LeftOut.BITS, "only 8 of its 16 bits are read. For all of them, save it as RGB"))

    colours = _COLOUR_BANDS.get(page.photometric, 3)
    is_unnamed_fourth = not page.extrasamples and colours == 3 and samples.shape[2] == 4  # taken for alpha
    has_alpha = is_unnamed_fourth or (bool(page.extrasamples) and page.extrasamples[0] in _ALPHAS)
    # Several grey bands are a spectral image. Other bands beside a picture are not part of it.
    kept = samples.shape[2] if colours == 1 and not has_alpha else colours + has_alpha
    raster = raster_of(samples[..., :kept], white, last_is_alpha=has_alpha)
    if page.extrasamples[:1] == (EXTRASAMPLE.ASSOCALPHA,) and page.photometric != PHOTOMETRIC.SEPARATED:
        raster = raster.without_premultiplying()
    if kept < samples.shape[2]:
        left_out.append(Notice(LeftOut.BANDS, f"only {kept} of its {samples.shape[2]} bands are read"))
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        if white is None or samples.dtype.kind == "i":
            raise InputError(f"its {samples.dtype} samples count down from white, and black is unknown. Use uint16.")
        raster = replace(raster, samples=white - raster.samples)
    elif kept < samples.shape[2] or is_unnamed_fourth:
        raster = replace(raster, all_bands=samples)
    else:
        raster = raster.with_stated_depth(_stated_depth(page))
    return replace(raster, left_out=tuple(left_out))


def _stated_depth(page: Any) -> int | None:
    """From MaxSampleValue, where that is the white of a shallower depth. Some writers always put 65535 there."""
    largest = int(np.max(page.tags.valueof("MaxSampleValue", 0)))
    return largest.bit_length() if largest in {255, 1023, 4095, 16383} else None


def _inks_as_rgb(samples: np.ndarray, page: Any) -> np.ndarray:
    """In 8 bits, with the other bands after them."""
    samples = (samples >> (page.bitspersample - 8)).astype(np.uint8)
    inks = samples[..., :4]
    if page.extrasamples[0] == EXTRASAMPLE.ASSOCALPHA:
        inks = raster_of(samples[..., :5], 255, last_is_alpha=True).without_premultiplying().samples
    image = Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes())
    return np.dstack([np.asarray(pillow.inks_in_srgb(image, page.iccprofile or b"")), samples[..., 4:]])
