"""Files keep their depth up to the metric, and what is set aside is named."""

import io
import math
import warnings

import hypothesis
import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
from hypothesis import strategies as st
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import jiqa
from jiqa.data.images import load_image, read_raster
from tests.samples import encoded, photo, write_files

COLOUR = photo()
GREY = COLOUR[..., 1]
DEEP = COLOUR.astype(np.uint16) * 257
BLACK_IN_P3 = b"\xff\nA@@&7\x02\x08\x00\x01\x00\x18\x00K\x18\x8b\x15\x82\x01"  # JPEG XL
psnr = jiqa.load("psnr")
ssim = jiqa.load("ssim")
pytestmark = pytest.mark.filterwarnings("error::jiqa.data.notices.ImageWarning")


def tiff(pixels, **options):
    tifffile.imwrite(file := io.BytesIO(), pixels, **options)
    return file.getvalue()


def random_samples(rng, shape, dtype, bits):
    if dtype.startswith("float"):
        return rng.random(shape).astype(dtype)
    return rng.integers(2**bits, size=shape).astype(dtype)


def assert_read_exactly_or_refused_by_name(file, samples, white, *, may_refuse):
    try:
        raster = read_raster(file).checked()
    except jiqa.InputError as error:
        assert may_refuse, error  # noqa: PT017
        assert str(error).startswith(str(file))  # noqa: PT017
        return
    read = [raster.samples / raster.white, *([raster.alpha.samples / raster.alpha.white] if raster.alpha else [])]
    expected = samples.astype(float) / white
    if expected.shape[2] < 3 and raster.samples.shape[2] == 3:  # grey, as RGB
        expected = np.dstack([expected[..., :1].repeat(3, axis=2), expected[..., 1:]])
    np.testing.assert_allclose(np.dstack(read), expected, atol=1e-7, rtol=0)


DEPTHS = [("uint8", 8), ("uint16", 16), ("uint16", 12), ("uint16", 10), ("uint8", 4), ("uint32", 32), ("int16", 16)]
DEPTHS += [("int8", 8), ("int32", 32), ("float16", 16), ("float32", 32), ("float64", 64)]
LOSSLESS = [None, "lzw", "zlib", "packbits", "lzma", "zstd", "png", "jpeg2000", "jpegxl", "lerc", "webp", "jpegxr"]


@hypothesis.settings(max_examples=600)
@hypothesis.given(
    st.sampled_from(DEPTHS),
    st.sampled_from([("minisblack", 1), ("miniswhite", 1), ("minisblack", 2), ("rgb", 3), ("rgb", 4)]),
    st.sampled_from(LOSSLESS),
    st.fixed_dictionaries(
        {"byteorder": st.sampled_from("<>"), "bigtiff": st.booleans(), "predictor": st.booleans()},
        optional={"tile": st.just((16, 16)), "rowsperstrip": st.just(5)},
    ),
    st.booleans(),
    st.integers(0, 99),
)
def test_any_tiff_is_read_exactly_or_refused_by_name(tmp_path_factory, depth, kind, compression, options, planar, seed):
    (dtype, bits), (photometric, bands) = depth, kind
    rng = np.random.default_rng(seed)
    samples = random_samples(rng, (*rng.integers(17, 40, 2), bands), dtype, bits)
    white = 1 if dtype.startswith("float") else 2**bits - 1
    planar = planar and bands > 1
    stored = np.moveaxis(samples, -1, 0) if planar else samples.squeeze()
    options = options | {"photometric": photometric, "compression": compression}
    options |= {"planarconfig": "separate" if planar else "contig"} if bands > 1 else {}
    options |= {"extrasamples": ["unassalpha"]} if bands in {2, 4} else {}
    options |= {"bitspersample": bits} if bits != 8 * samples.itemsize else {}
    try:
        content = tiff(stored, **options)
        is_lossless = np.array_equal(tifffile.imread(io.BytesIO(content)), stored)
    except Exception:  # not every combination exists
        return
    if is_lossless:
        (file := tmp_path_factory.getbasetemp() / "any.tif").write_bytes(content)
        shown = white - samples.astype(float) if photometric == "miniswhite" else samples
        assert_read_exactly_or_refused_by_name(file, shown, white, may_refuse=dtype.startswith(("int", "uint32")))


def pnm(samples, bits):
    height, width, bands = samples.shape
    header = f"P{5 if bands == 1 else 6}\n{width} {height}\n{2**bits - 1}\n".encode()
    return header + samples.astype(">u2" if bits > 8 else "u1").tobytes()


def avif(samples, bits):
    return imagecodecs.avif_encode(samples.squeeze(), 100, speed=10, bitspersample=bits, numthreads=1)


def jpeg_2000(samples, bits, **options):
    return imagecodecs.jpeg2k_encode(samples.squeeze(), reversible=True, bitspersample=bits, planar=False, **options)


def jpeg_xl(samples, bits, **options):
    return imagecodecs.jpegxl_encode(samples.squeeze(), lossless=True, effort=1, bitspersample=bits, **options)


# Each with its depths and its counts of bands.
CODECS = {
    "png": (lambda samples, _: imagecodecs.png_encode(samples.squeeze()), (8, 16), (1, 2, 3, 4)),
    "jp2": (jpeg_2000, (4, 8, 10, 12, 16), (1, 2, 3, 4)),
    "j2k": (lambda *both: jpeg_2000(*both, codecformat="j2k"), (8, 12, 16), (1, 3)),
    "jxl": (jpeg_xl, (8, 10, 12, 14, 16, 32), (1, 2, 3, 4)),
    "boxed jxl": (lambda *both: jpeg_xl(*both, usecontainer=True), (8, 16), (3,)),
    "avif": (avif, (8, 10, 12), (3, 4)),
    "pnm": (pnm, (8, 10, 16), (1, 3)),
}


@pytest.mark.parametrize("codec", CODECS)
def test_every_depth_of_the_other_formats_is_read_exactly(codec, tmp_path):
    encode, depths, band_counts = CODECS[codec]
    rng = np.random.default_rng(0)
    for bits in depths:
        for bands in band_counts:
            dtype = "uint8" if bits <= 8 else "uint16" if bits <= 16 else "float32"
            samples = random_samples(rng, (*rng.choice([16, 24, 33, 300], 2), bands), dtype, bits)
            (file := tmp_path / f"{bits}-bits-{bands}-bands").write_bytes(encode(samples, bits))
            assert_read_exactly_or_refused_by_name(file, samples, 1 if bits == 32 else 2**bits - 1, may_refuse=False)
            assert {notice.kind for notice in read_raster(file).left_out} == set()
            assert load_image(file).shape == (*samples.shape[:2], 3)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_deep_tiff_is_turned_as_pillow_turns_a_plain_one(orientation):
    tags = [(274, "H", 1, orientation)]
    turned = np.asarray(Image.open(io.BytesIO(tiff(COLOUR, extratags=tags))))
    assert psnr(tiff(np.moveaxis(DEEP, -1, 0), photometric="rgb", planarconfig="separate", extratags=tags), turned) == (
        math.inf
    )


def test_white_stays_white_in_deep_jpeg_2000(tmp_path):
    (file := tmp_path / "a.jp2").write_bytes(jpeg_2000(np.full((32, 32, 3), 65535, np.uint16), 16))
    assert load_image(file).min() == 255


def test_ten_bits_in_a_16_bit_file():
    original = skimage.data.camera().astype(np.uint16) * 4
    files = encoded(original ^ 63), encoded(original)
    with pytest.warns(UserWarning, match="10-bit data.*data_range=1023"):
        assert psnr(*files) == pytest.approx(65.11, abs=0.01)
    assert jiqa.load("psnr:data_range=1023")(*files) == pytest.approx(28.98, abs=0.01)
    assert jiqa.metrics.psnr(original ^ 63, original, data_range=1023) == pytest.approx(28.98, abs=0.01)
    with pytest.raises(jiqa.InputError, match="outside 0 to 255"):
        jiqa.load("psnr", data_range=255)(*files)


@pytest.mark.parametrize("bands", [1, 2, 3, 5])
def test_the_lowest_bits_count_in_any_number_of_bands(bands):
    rng = np.random.default_rng(0)
    original = np.dstack([DEEP, DEEP[::-1]])[..., :bands] & 0xFF00
    image = original + rng.integers(256, size=original.shape, dtype=np.uint16)
    expected = peak_signal_noise_ratio(original, image)
    assert [psnr(image, original), jiqa.metrics.psnr(image, original)] == pytest.approx([expected] * 2, abs=1e-3)
    planes = [x @ [[0.298936], [0.587043], [0.114021]] if bands == 3 else x for x in (image, original)]
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 65535, "channel_axis": 2}
    expected = structural_similarity(*np.float64(planes), **options)
    assert [ssim(image, original), jiqa.metrics.ssim(image, original)] == pytest.approx([expected] * 2, abs=2e-5)
    if bands not in {1, 3}:
        with pytest.raises(jiqa.InputError, match="only psnr and ssim"):
            jiqa.load("gmsd")(image, original)


def test_8_bit_values_score_the_same_in_a_deeper_container():
    other = photo(number=9)
    deep = other.astype(np.uint16) * 257
    assert ssim(deep, DEEP) == ssim(other, COLOUR)
    expected = float(jiqa.metrics.ssim(other, COLOUR))
    assert jiqa.metrics.ssim(deep, DEEP) == pytest.approx(expected, abs=1e-6)
    assert jiqa.metrics.ssim(other * 1.0, COLOUR * 1.0, data_range=255) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("pixels", [GREY, COLOUR], ids=["grey", "colour"])
def test_a_float_tiff_gives_what_its_array_does(pixels):
    original = np.float32(pixels / 256)
    image = original + np.float32(1e-3) * np.random.default_rng(0).random(pixels.shape, np.float32)
    for scorer, function in ((psnr, jiqa.metrics.psnr), (ssim, jiqa.metrics.ssim)):
        files = [tiff(each, photometric="rgb" if each.ndim == 3 else None) for each in (image, original)]
        assert scorer(*files) == scorer(image, original)
        assert scorer(image, original) == pytest.approx(float(function(image, original)), rel=1e-5)


def test_integers_of_unknown_range_are_refused_by_name():
    for image in (Image.fromarray(GREY.astype(np.int32)), GREY.astype(np.int32)):
        with pytest.raises(jiqa.InputError, match=r"white is unknown.*data_range"):
            psnr(image, GREY)
        assert jiqa.load("psnr", data_range=255)(image, GREY) == math.inf


def test_a_learned_model_warns_of_12_bit_data_and_takes_its_range(model):
    file = encoded(GREY.astype(np.uint16) * 16)
    with pytest.warns(UserWarning, match="data_range=4095"):
        jiqa.load(model)(file)
    assert jiqa.load(f"{model}:data_range=4095")(file) == jiqa.load(model)(GREY)


def square(alpha):
    pixels = np.full((20, 20, 4), 255, np.uint8)
    pixels[..., 3] = 0
    pixels[5:10, 5:10, 3] = alpha
    return pixels


def frames(codec, **options):
    return encoded(COLOUR, codec, save_all=True, append_images=[Image.fromarray(255 - COLOUR)], **options)


@pytest.mark.parametrize(
    ("image", "reference", "warning"),
    [
        (frames("TIFF"), COLOUR, "first of its pages"),
        (frames("PNG"), COLOUR, "first of its pages or frames"),
        (COLOUR, frames("WEBP", lossless=True), "The reference: only the first"),
        (imagecodecs.jpegxl_encode(np.stack([COLOUR, 255 - COLOUR]), lossless=True), COLOUR, "first of its pages"),
        (BLACK_IN_P3, np.zeros((8, 8), np.uint8), "colour profile"),
        (encoded(square(255)), encoded(square(0)), "only its alpha differs"),
        (tiff(np.dstack([COLOUR, GREY]), photometric="rgb", extrasamples=["unspecified"]), COLOUR, "3 of its 4 bands"),
        (Image.open(io.BytesIO(imagecodecs.png_encode(DEEP))), COLOUR, "only 8 of its 16 bits"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_set_aside_is_named(image, reference, warning):
    with pytest.warns(UserWarning, match=warning) as caught:
        assert psnr(image, reference) == math.inf
    assert len(caught) == 1


def test_what_cannot_change_the_answer_is_not():
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        writer.write(COLOUR)
        writer.write(COLOUR[::4, ::4], subfiletype=1)
    tagged = encoded(COLOUR, icc_profile=imagecodecs.cms_profile("srgb"))
    assert psnr([file, tagged, np.dstack([COLOUR, np.full_like(GREY, 255)])], COLOUR).tolist() == [math.inf] * 3
    assert psnr(square(99), square(99)) == math.inf


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_another_colour_space_is_named_and_can_be_managed(dtype):
    wide = imagecodecs.cms_profile("adobergb")
    spaces = {"colorspace": "rgb", "outcolorspace": "rgb"}
    converted = imagecodecs.cms_transform(COLOUR, imagecodecs.cms_profile("srgb"), wide, outdtype=dtype, **spaces)
    file = tiff(converted, iccprofile=wide)
    with pytest.warns(UserWarning, match="colour profile.*manage_colour=true"):
        plain = psnr(file, COLOUR)
    assert jiqa.load("psnr:manage_colour=true")(file, COLOUR) > max(plain + 10, 45)


def test_a_raw_file_is_refused():
    with pytest.raises(jiqa.InputError, match="Develop it first"):
        psnr(tiff(COLOUR, extratags=[(50706, "B", 4, (1, 4, 0, 0))]), COLOUR)


def test_the_command_names_a_few_files_and_counts_the_rest(tmp_path, jiqa_cli):
    write_files(tmp_path, {f"in/{number}.tif": frames("TIFF") for number in range(8)} | {"ref.tif": frames("TIFF")})
    with warnings.catch_warnings(action="default"):
        status, _, err = jiqa_cli("score", tmp_path / "in", "--ref", tmp_path / "ref.tif", "--model", "psnr")
    assert (status, err.count("only the first"), err.count("ref.tif")) == (0, 5, 1)
    assert "4 more warnings about pages" in err


@pytest.mark.parametrize(
    ("name", "message"),
    [("psnr:range=3", "Did you mean 'data_range'"), ("psnr:data_range=0", "option data_range"), (3, "name or a path")],
)
def test_a_wrong_option_gets_a_message(name, message):
    with pytest.raises(jiqa.InputError, match=message):
        jiqa.load(name)
