"""Pixels mean what their file says. The files are made by the standards' forward formulas and published matrices."""

import ctypes
import io
import math
import struct
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import skimage.data
import tifffile
from PIL import Image, ImageCms
from skimage.metrics import peak_signal_noise_ratio

import jiqa
from jiqa.datasets.dataset import Dataset, Example
from jiqa.datasets.store import ImageStore, Picture
from jiqa.datasets.survey import content_hash, pixels_hash, survey
from jiqa.images import colour_spaces
from jiqa.images.decoding import jpeg_xl
from jiqa.images.folders import find_images
from jiqa.images.loading import load_image, read_raster
from tests.samples import encoded, with_chunks, write_files

pytestmark = pytest.mark.filterwarnings("error::jiqa.images.notices.ImageWarning")
psnr = jiqa.load("psnr")

A = np.ascontiguousarray(skimage.data.astronaut()[:256:2, 100:356:2])
TO_P3 = np.array([[0.8225, 0.1775, 0], [0.0332, 0.9668, 0], [0.0171, 0.0724, 0.9105]])
TO_BT2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]])  # BT.2087
P3_XY = (0.3127, 0.329, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06)


def light_of(values):
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def srgb_curve(light):
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def pq(light):
    power = (light @ TO_BT2020.T * 203 / 10_000) ** 0.1593017578125
    return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375


def hlg(light):
    display = light @ TO_BT2020.T * 203 / 1000
    scene = display * (display @ [[0.2627], [0.678], [0.0593]]).clip(1e-9) ** (-0.2 / 1.2)
    return np.where(
        scene <= 1 / 12, np.sqrt(3 * scene), 0.17883277 * np.log((12 * scene - 0.28466892).clip(1e-9)) + 0.55991073
    )


def whole(values, bits=8):
    return np.rint(values * (2**bits - 1)).astype(np.uint8 if bits == 8 else np.uint16)


LIGHT = light_of(A / 255)
IN_P3 = whole(srgb_curve(LIGHT @ TO_P3.T))
CURVE = np.uint16(np.rint(light_of(np.linspace(0, 1, 1024)) * 65535))
P3 = imagecodecs.cms_profile("rgb", whitepoint=P3_XY[:2], primaries=P3_XY[2:], transferfunction=CURVE)


def png(samples, **chunks):
    return with_chunks(imagecodecs.png_encode(samples), {kind.encode(): data for kind, data in chunks.items()})


def avif(samples, primaries, transfer):
    bits = 8 if samples.dtype == np.uint8 else 10
    return imagecodecs.avif_encode(samples, 100, speed=10, bitspersample=bits, primaries=primaries, transfer=transfer)


def heic(samples, primaries, transfer):
    """16-bit samples are saved in their top 10 bits."""
    mode = "RGB" if samples.dtype == np.uint8 else "RGB;16"
    tags = {"color_primaries": primaries, "transfer_characteristics": transfer, "matrix_coefficients": 0}
    image = pillow_heif.from_bytes(mode, samples.shape[1::-1], samples.tobytes())
    image.save(file := io.BytesIO(), quality=-1, chroma=444, save_nclx_profile=True, **tags)
    return file.getvalue()


def jxl(pixels, space, *, lossless=True):
    """`space` is an ICC profile, or the codes of primaries and transfer. imagecodecs writes neither."""
    library = jpeg_xl._library()
    library.JxlEncoderCreate.restype = library.JxlEncoderFrameSettingsCreate.restype = ctypes.c_void_p
    encoder = ctypes.c_void_p(library.JxlEncoderCreate(None))
    library.JxlEncoderInitBasicInfo(ctypes.byref(info := jpeg_xl._BasicInfo()))
    info.height, info.width, _ = pixels.shape
    info.bits, info.uses_original_profile = 8 * pixels.itemsize, lossless
    library.JxlEncoderSetBasicInfo(encoder, ctypes.byref(info))
    if isinstance(space, bytes):
        library.JxlEncoderSetICCProfile(encoder, space, ctypes.c_size_t(len(space)))
    else:
        tag = jpeg_xl._ColourEncoding(white_code=1, primaries_code=space[0], transfer=space[1])
        library.JxlEncoderSetColorEncoding(encoder, ctypes.byref(tag))
    settings = ctypes.c_void_p(library.JxlEncoderFrameSettingsCreate(encoder, None))
    library.JxlEncoderSetFrameLossless(settings, lossless)
    layout = jpeg_xl._PixelFormat(3, 1 + pixels.itemsize)
    library.JxlEncoderAddImageFrame(settings, ctypes.byref(layout), pixels.tobytes(), ctypes.c_size_t(pixels.nbytes))
    library.JxlEncoderCloseInput(encoder)
    output = ctypes.create_string_buffer(2**20)
    room = ctypes.c_size_t(len(output))
    place = ctypes.c_void_p(ctypes.addressof(output))
    assert library.JxlEncoderProcessOutput(encoder, ctypes.byref(place), ctypes.byref(room)) == 0
    library.JxlEncoderDestroy(encoder)
    return output.raw[: len(output) - room.value]


def tiff(samples, profile):
    tifffile.imwrite(file := io.BytesIO(), samples, iccprofile=profile)
    return file.getvalue()


def with_codes(profile, codes):
    """The profile, with its first tag, the description, turned into a `cicp` tag."""
    entry = struct.pack(">4sII", b"cicp", len(profile), 12)
    return profile[:132] + entry + profile[144:] + b"cicp\0\0\0\0" + bytes(codes)


def jp2(pixels, profile):
    content = encoded(pixels, "JPEG2000")
    start, colour = content.index(b"jp2h") - 4, content.index(b"colr") - 4
    inside = content[start + 8 : colour] + (11 + len(profile)).to_bytes(4) + b"colr\2\0\0" + profile
    return content[:start] + (8 + len(inside)).to_bytes(4) + b"jp2h" + inside + content[colour + 15 :]


def bmp(pixels, profile):
    content = encoded(pixels, "BMP")
    rest = bytes(16) + b"DEBM" + bytes(52) + struct.pack("<III", len(content) + 70, len(profile), 0)
    return content[:10] + struct.pack("<II", 138, 124) + content[18:54] + rest + content[54:] + profile


P3_FILES = {
    "JPEG 2000 profile": lambda: jp2(IN_P3, P3),
    "BMP profile": lambda: bmp(IN_P3, P3),
    "PNG profile": lambda: encoded(IN_P3, icc_profile=P3),
    "WebP profile": lambda: encoded(IN_P3, "WEBP", lossless=True, icc_profile=P3),
    "TIFF profile": lambda: tiff(IN_P3.astype(np.uint16) * 257, P3),
    "JPEG XL profile": lambda: jxl(IN_P3, P3),
    "JPEG XL tag": lambda: jxl(IN_P3, (11, 13)),
    "cICP": lambda: png(IN_P3, cICP=bytes([12, 13, 0, 1]), sRGB=b"\0"),
    "cHRM": lambda: png(IN_P3, cHRM=struct.pack(">8I", *(round(x * 1e5) for x in P3_XY)), gAMA=(45455).to_bytes(4)),
    "AVIF": lambda: avif(IN_P3, 12, 13),
    "HEIC": lambda: heic(IN_P3, 12, 13),
}


@pytest.mark.parametrize("form", P3_FILES)
def test_display_p3_in_every_form(form):
    file = P3_FILES[form]()
    assert psnr(file, A) > 50
    assert psnr(file, IN_P3) == pytest.approx(peak_signal_noise_ratio(A, IN_P3), abs=0.2)  # a copy that lost its tag
    assert jiqa.load("psnr:manage_colour=false")(file, IN_P3) == math.inf
    as_stored = peak_signal_noise_ratio(IN_P3, IN_P3 ^ 3)
    assert psnr(file, encoded(IN_P3 ^ 3, icc_profile=P3)) == pytest.approx(as_stored, abs=1e-3)


def test_a_photograph_beyond_srgb_equals_its_conversion():
    converted = ImageCms.profileToProfile(Image.fromarray(A), io.BytesIO(P3), ImageCms.createProfile("sRGB"))
    assert min(psnr([encoded(A, icc_profile=P3), avif(A, 12, 13)], np.asarray(converted))) > 55


def test_the_signals_of_reference_white_are_those_of_bt_2408():
    for transfer, signal in ((16, 0.5807), (18, 0.75)):
        light = colour_spaces.from_codes(9, transfer).light(np.full(3, signal))
        assert light == pytest.approx(1, abs=2e-3)


OTHER_FILES = {
    "PQ AVIF": lambda: avif(whole(pq(LIGHT), 10), 9, 16),
    "HLG AVIF": lambda: avif(whole(hlg(LIGHT), 10), 9, 18),
    "PQ HEIC": lambda: heic(whole(pq(LIGHT), 10) << 6, 9, 16),
    "HLG HEIC": lambda: heic(whole(hlg(LIGHT), 10) << 6, 9, 18),
    "PQ JPEG XL": lambda: jxl(whole(pq(LIGHT), 16), (9, 16)),
    "PQ PNG": lambda: png(whole(pq(LIGHT), 16), cICP=bytes([9, 16, 0, 1])),
    "narrow PNG": lambda: png(whole((16 + 219 * hlg(LIGHT)) / 255, 16), cICP=bytes([9, 18, 0, 0])),
    "PQ by name": lambda: png(whole(pq(LIGHT), 16), iCCP=b"ITUR_2100_PQ_FULL\0\0" + zlib.compress(P3)),
    "PQ profile": lambda: tiff(whole(pq(LIGHT), 16), with_codes(P3, [9, 16, 0, 1])),
    "linear PNG": lambda: png(whole(LIGHT, 16), gAMA=(100_000).to_bytes(4)),
    "linear JPEG XL": lambda: jxl(whole(LIGHT, 16), (1, 8)),
}


@pytest.mark.parametrize("form", OTHER_FILES)
def test_other_curves_give_the_picture_and_its_score(form, model, tmp_path):
    (file := tmp_path / "a").write_bytes(OTHER_FILES[form]())
    assert psnr(file, A) > 47
    assert psnr(load_image(file), A) > 47
    assert jiqa.load(model)(file) == jiqa.load(model)(load_image(file))  # as in training
    assert read_raster(file).space.is_hdr == ("linear" not in form)


def test_a_pair_in_pq_is_compared_as_stored():
    original = whole(pq(LIGHT), 10)
    expected = peak_signal_noise_ratio(original, original ^ 7, data_range=1023)
    assert psnr(heic((original ^ 7) << 6, 9, 16), avif(original, 9, 16)) == pytest.approx(expected, abs=1e-3)


def test_highlights_are_compressed_and_not_clipped(tmp_path):
    ramp = np.linspace(0, 4, 256)[None, :, None] * np.ones((16, 1, 3))
    (file := tmp_path / "a.png").write_bytes(png(whole(pq(ramp), 16), cICP=bytes([9, 16, 0, 1])))
    shown = load_image(file)[0, :, 1].astype(int)
    np.testing.assert_allclose(shown[:32], 255 * srgb_curve(ramp[0, :32, 1]), atol=0.6)
    assert (np.diff(shown[::32]) > 0).all()
    assert shown[-1] == 255
    in_hlg = [png(whole(hlg(light), 16), cICP=bytes([9, 18, 0, 1])) for light in (ramp, ramp.clip(0, 2))]
    same, clipped = psnr(in_hlg, file)
    assert (same > 60, clipped < 40) == (True, True)


@pytest.mark.parametrize(
    "chunks",
    [
        {"gAMA": (45455).to_bytes(4)},
        {
            "gAMA": (45000).to_bytes(4),
            "cHRM": struct.pack(">8I", 31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000),
        },
        {"gAMA": bytes(4), "cHRM": bytes(32)},
        {"sRGB": b"\0", "gAMA": (100_000).to_bytes(4)},
        {"cICP": bytes([1, 13, 0, 1]), "iCCP": b"p3\0\0" + zlib.compress(P3)},
        {"iCCP": b"damaged\0\0" + zlib.compress(P3[:200])},
        {"iCCP": b"srgb\0\0" + zlib.compress(imagecodecs.cms_profile("srgb"))},
    ],
)
def test_every_spelling_of_srgb_is_left_as_it_is(chunks):
    assert psnr(png(A, **chunks), A) == math.inf


@pytest.mark.parametrize(("pixels", "profile"), [(IN_P3, P3), (A, imagecodecs.cms_profile("srgb"))], ids=["P3", "sRGB"])
def test_a_lossy_jpeg_xl_with_a_profile_loses_no_more_than_one_without(pixels, profile):
    plain = psnr(jxl(A, (1, 13), lossless=False), A)
    assert psnr(jxl(pixels, profile, lossless=False), A) == pytest.approx(plain, abs=0.5)


def test_a_grey_profile_is_followed():
    profile = imagecodecs.cms_profile("gray", whitepoint=P3_XY[:2], gamma=1.8)
    grey = A[..., 1]
    expected = whole(srgb_curve((grey / 255) ** 1.8))
    assert min(psnr([encoded(grey, icc_profile=profile), tiff(grey.astype(np.uint16) * 257, profile)], expected)) > 50


def test_a_cameras_adobe_rgb_needs_no_profile():
    exif = Image.Exif()
    exif[0x8769] = {0xA001: 0xFFFF, 0xA005: {1: "R03"}}
    with_profile = encoded(A, "JPEG", icc_profile=imagecodecs.cms_profile("adobergb"))
    assert psnr(encoded(A, "JPEG", exif=exif), with_profile) == math.inf > psnr(encoded(A, "JPEG"), with_profile)


def test_an_opened_image_keeps_its_files_tags(tmp_path):
    write_files(tmp_path, {form: P3_FILES[form]() for form in ("PNG profile", "cICP", "cHRM", "AVIF")})
    assert min(psnr([Image.open(file) for file in tmp_path.iterdir()], A)) > 50


def test_transparency_shows_the_white_of_srgb(tmp_path):
    clear = np.dstack([whole(pq(LIGHT), 16), np.full(A.shape[:2], 32768, np.uint16)])
    (file := tmp_path / "a.png").write_bytes(png(clear, cICP=bytes([9, 16, 0, 1])))
    np.testing.assert_allclose(load_image(file), A / 2 + 127.5, atol=2.5)


def test_a_photo_model_gets_only_its_views_converted(monkeypatch):
    large = np.tile(A, (10, 10, 1))
    scorer = jiqa.load("photo-lite")
    expected = scorer(large)
    files = [encoded(np.tile(IN_P3, (10, 10, 1)), icc_profile=P3, compress_level=0)]
    files.append(png(np.tile(whole(pq(LIGHT), 16), (10, 10, 1)), cICP=bytes([9, 16, 0, 1])))
    sizes = []
    to_srgb = colour_spaces.ColourSpace.to_srgb
    monkeypatch.setattr(
        colour_spaces.ColourSpace, "to_srgb", lambda space, x, *rest: sizes.append(x.size) or to_srgb(space, x, *rest)
    )
    assert scorer(files) == pytest.approx([expected] * 2, abs=1.5)
    assert max(sizes) == 2016 * 224 * 3


def test_training_tells_a_photograph_from_a_copy_that_lost_its_profile(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    write_files(tmp_path, {"tagged.png": encoded(IN_P3, icc_profile=P3), "bare.png": encoded(IN_P3)})
    files = [tmp_path / "tagged.png", tmp_path / "bare.png"]
    found = survey(Dataset("both", [Example(file.name, file, file.name) for file in files]))
    for _ in ("decoded", "from the cache"):
        store = ImageStore(found.hashes, found.sizes)
        tagged, bare = map(store.pixels, store.numbers(map(Picture, files)))
        assert peak_signal_noise_ratio(A, tagged) > 50
        np.testing.assert_array_equal(bare, IN_P3)
    assert {pixels_hash(each) for each in found.hashes.values()} == {content_hash(IN_P3)}  # by which models know it


def test_a_cameras_hif_is_found(tmp_path):
    write_files(tmp_path, {"DSC001.HIF": b""})
    assert [file.name for file in find_images(tmp_path)] == ["DSC001.HIF"]


def test_a_gain_map_that_is_not_compared_is_named_and_fails_a_gate(tmp_path, jiqa_cli):
    scene = np.dstack([4 * LIGHT, np.ones(A.shape[:2])]).astype(np.float16)
    ultra, other = (imagecodecs.ultrahdr_encode(scene, level) for level in (95, 80))
    base = np.asarray(Image.open(io.BytesIO(ultra)))
    profile = Image.open(io.BytesIO(ultra)).info.get("icc_profile")
    write_files(tmp_path, {"ultra.jpg": ultra, "base.png": encoded(base, icc_profile=profile)})
    assert psnr(ultra, ultra) == math.inf
    with pytest.warns(UserWarning, match="each have a gain map"):
        psnr(other, ultra)
    command = "score", tmp_path / "base.png", "--ref", tmp_path / "ultra.jpg", "--model"
    status, out, err = jiqa_cli(*command, "psnr")
    assert (status, out.split()[0], "only its reference has a gain map" in err) == (0, "inf", True)
    assert jiqa_cli(*command, "psnr", "--threshold", "40")[0] == 1
    assert jiqa_cli(*command, "psnr:manage_colour=false", "--threshold", "40")[0] == 0
