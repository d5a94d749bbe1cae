"""Colour spaces that a file names without an ICC profile."""

import struct
import warnings

import imagecodecs
import numpy as np
import pytest
from PIL import Image, PngImagePlugin

import jiqa
from tests.samples import photo

PIXELS = np.ascontiguousarray(photo()[:32, :32])
SRGB = struct.pack(">8I", 31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)
DISPLAY_P3 = struct.pack(">8I", 31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000)
LINEAR = struct.pack(">I", 100_000)


def warnings_of(file):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert jiqa.load("psnr")(file, PIXELS) > 25
    return [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]


def assert_named(tag, file):
    messages = warnings_of(file)
    assert len(messages) == bool(tag)
    assert all(tag in message and file.name in message for message in messages)


@pytest.mark.parametrize(
    ("chunks", "tag"),
    [
        ({b"gAMA": struct.pack(">I", 45455), b"cHRM": SRGB}, None),
        ({b"gAMA": LINEAR}, "gAMA"),
        ({b"cHRM": DISPLAY_P3}, "cHRM"),
        ({b"sRGB": b"\0", b"gAMA": LINEAR}, None),
        ({b"sRGB": b"\0", b"cICP": bytes([12, 13, 0, 1])}, "cICP"),
        ({b"gAMA": LINEAR, b"cICP": bytes([1, 13, 0, 1])}, None),
    ],
)
def test_a_png_that_is_not_in_srgb_is_named(tmp_path, chunks, tag):
    info = PngImagePlugin.PngInfo()
    for kind, content in chunks.items():
        info.add(kind, content)
    Image.fromarray(PIXELS).save(tmp_path / "a.png", pnginfo=info)
    assert_named(tag, tmp_path / "a.png")


@pytest.mark.parametrize("bits", [8, 10])
@pytest.mark.parametrize(("primaries", "transfer", "tag"), [(1, 13, None), (12, 13, "nclx"), (1, 16, "nclx")])
def test_an_avif_that_is_not_in_srgb_is_named(tmp_path, bits, primaries, transfer, tag):
    samples = PIXELS if bits == 8 else PIXELS.astype(np.uint16) * 4
    content = imagecodecs.avif_encode(samples, 95, bitspersample=bits, primaries=primaries, transfer=transfer)
    (tmp_path / "a.avif").write_bytes(content)
    assert_named(tag, tmp_path / "a.avif")


@pytest.mark.parametrize(("primaries", "tag"), [(1, None), (9, "nclx")])
def test_a_heic_that_is_not_in_srgb_is_named(tmp_path, primaries, tag):
    heif = pytest.importorskip("pillow_heif").from_pillow(Image.fromarray(PIXELS))
    heif.save(tmp_path / "a.heic", quality=95, save_nclx_profile=True, color_primaries=primaries)
    assert_named(tag, tmp_path / "a.heic")
