"""Compression by the real codecs: libjpeg and OpenJPEG, through Pillow."""

import io
from typing import Any

import numpy as np
from PIL import Image

from jiqa.distortions.distortion import Pixels, Randomness


def _round_trip(pixels: Pixels, codec: str, **options: Any) -> Pixels:
    encoded = io.BytesIO()
    Image.fromarray(pixels.astype(np.uint8)).save(encoded, codec, **options)
    return np.asarray(Image.open(encoded), np.float32)


def jpeg(pixels: Pixels, _: Randomness, quality: int) -> Pixels:
    return _round_trip(pixels, "JPEG", quality=max(quality, 1), subsampling="4:2:0")


def jpeg2000(pixels: Pixels, _: Randomness, bits_per_pixel: float) -> Pixels:
    # A bare codestream, since at the lowest rates a JP2 header would take most of the bytes.
    return _round_trip(pixels, "JPEG2000", quality_layers=[24 / bits_per_pixel], irreversible=True, mct=1, no_jp2=True)
