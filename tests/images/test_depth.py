"""Files keep their depth up to the metric, and all that they hold counts, or the pair is refused."""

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
from jiqa.images.loading import load_image, read_raster
from tests.samples import encoded, photo, with_chunks, write_files

COLOUR = photo()
GREY = COLOUR[..., 1]
DEEP = COLOUR.astype(np.uint16) * 257
psnr = jiqa.load("psnr")
ssim = jiqa.load("ssim")
pytestmark = pytest.mark.filterwarnings("error::jiqa.images.notices.ImageWarning")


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
    with pytest.raises(jiqa.InputError, match=r"10-bit data.*data_range=1023"):
        psnr(*files)
    assert jiqa.load("psnr:data_range=65535")(*files) == pytest.approx(65.11, abs=0.01)
    assert jiqa.load("psnr:data_range=1023")(*files) == pytest.approx(28.98, abs=0.01)
    assert jiqa.metrics.psnr(original ^ 63, original, data_range=1023) == pytest.approx(28.98, abs=0.01)
    with pytest.raises(jiqa.InputError, match="outside 0 to 255"):
        jiqa.load("psnr", data_range=255)(*files)


def stating_ten_bits(samples):
    return with_chunks(imagecodecs.png_encode(samples), {b"sBIT": b"\n\n\n"})


@pytest.mark.parametrize(
    "write",
    [
        stating_ten_bits,
        lambda samples: stating_ten_bits(np.uint16(np.rint(samples / 1023 * 65535))),  # as the standard asks
        lambda samples: tiff(samples, extratags=[(281, "H", 3, (1023,) * 3)]),
    ],
    ids=["sBIT", "sBIT and scaled", "MaxSampleValue"],
)
@pytest.mark.parametrize("brightest", [1023, 15])
def test_a_stated_depth_is_followed(write, brightest):
    original = np.uint16(COLOUR / 255 * brightest)
    noise = np.random.default_rng(0).integers(brightest + 1, size=original.shape, dtype=np.uint16)
    expected = peak_signal_noise_ratio(original, noise, data_range=1023)
    assert psnr(write(noise), write(original)) == pytest.approx(expected, abs=0.02)


def test_a_dark_image_takes_its_scale_from_a_bright_reference():
    assert psnr(DEEP // 5, DEEP) == pytest.approx(peak_signal_noise_ratio(DEEP, DEEP // 5), abs=1e-3)
    dark = COLOUR // 8
    assert psnr(dark.astype(np.uint16) * 257, dark) == math.inf


@pytest.mark.parametrize("pixels", [GREY, COLOUR], ids=["grey", "colour"])
def test_a_12_bit_jpeg_is_read_and_turned(pixels):
    samples = np.uint16(np.rint(pixels / 255 * 4095))
    content = imagecodecs.jpeg8_encode(np.rot90(samples).copy(), 100, bitspersample=12, subsampling="444")
    exif = Image.Exif()
    exif[0x0112] = 6
    block = exif.tobytes()
    content = content[:2] + b"\xff\xe1" + (len(block) + 2).to_bytes(2) + block + content[2:]
    assert psnr(content, pixels) > 65
    with pytest.raises(jiqa.InputError, match="truncated"):
        psnr(content[: len(content) // 2], pixels)


@pytest.mark.parametrize("bands", [1, 2, 3, 4, 5])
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
    if bands in {2, 5}:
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


def test_a_learned_model_needs_the_range_of_12_bit_data(model):
    file = encoded(GREY.astype(np.uint16) * 16)
    with pytest.raises(jiqa.InputError, match="data_range=4095"):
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
    "content",
    [
        *(frames(codec) for codec in ("TIFF", "PNG", "GIF", "WEBP", "AVIF")),
        imagecodecs.jpegxl_encode(np.stack([COLOUR, 255 - COLOUR]), lossless=True),
    ],
    ids=["TIFF", "PNG", "GIF", "WebP", "AVIF", "JPEG XL"],
)
def test_a_pair_with_several_frames_is_refused(content):
    for pair in ((content, COLOUR), (COLOUR, content), (content, content)):
        with pytest.raises(jiqa.InputError, match="several pages or frames"):
            psnr(*pair)


def test_a_phones_mpo_is_one_photograph():
    assert psnr(frames("MPO"), encoded(COLOUR, "JPEG")) == math.inf


def test_bits_that_pillow_has_dropped_are_named():
    with pytest.warns(UserWarning, match="only 8 of its 16 bits"):
        psnr(Image.open(io.BytesIO(imagecodecs.png_encode(DEEP))), COLOUR)


@pytest.mark.parametrize("name", ["psnr", "ssim", "gmsd"])
@pytest.mark.parametrize("shade", [0, 255])
def test_transparency_gets_the_worse_of_black_and_white(name, shade):
    pair = [square(255), square(0)]
    pair[0][..., :3] = shade
    scorer = jiqa.load(name)
    flat = [[np.where(each[..., 3:], each[..., :3], ground) for each in pair] for ground in (255 - shade, shade)]
    worse, perfect = (scorer(*each) for each in flat)
    files = [encoded(each) for each in pair]
    assert scorer(*files) == scorer.details(*files)["score"] == worse != perfect
    assert scorer(imagecodecs.png_encode(pair[0].astype(np.uint16) * 257), files[1]) == worse
    np.testing.assert_array_equal(scorer.quality_map(*files).quality, scorer.quality_map(*flat[0]).quality)


def with_further_bands(pixels):
    return tiff(pixels, photometric="rgb", extrasamples=["unspecified"] * (pixels.shape[2] - 3))


@pytest.mark.parametrize(("bands", "form"), [(4, np.asarray), (4, with_further_bands), (6, with_further_bands)])
def test_bands_that_are_not_known_to_be_alpha_count(bands, form):
    original = np.dstack([COLOUR, COLOUR // 4])[..., :bands]
    image = np.dstack([COLOUR ^ 1, np.full_like(COLOUR, 255)])[..., :bands]
    assert psnr(form(image), form(original)) == pytest.approx(peak_signal_noise_ratio(original, image), abs=1e-3)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 2}
    assert ssim(form(image), form(original)) == pytest.approx(
        structural_similarity(image, original, **options), abs=2e-5
    )


def test_bands_that_cannot_be_compared_are_refused():
    file = with_further_bands(np.dstack([COLOUR, GREY]))
    for scorer, reference in ((psnr, COLOUR), (jiqa.load("gmsd"), file)):
        with pytest.raises(jiqa.InputError, match="bands beside its picture"):
            scorer(file, reference)


def test_a_cmyk_tiff_with_alpha_is_read():
    inks = np.dstack([255 - COLOUR, np.zeros_like(GREY), GREY])
    file = tiff(inks, photometric="separated", extrasamples=["unassalpha"])
    assert psnr(file, encoded(np.dstack([COLOUR, GREY]))) == math.inf


@pytest.mark.parametrize("block", [b"Exif\0\0nonsense", b"Exif\0\0II*\0\xff\xff", b"Exif\0\0MM\0*\0\0\0\x08\0\5\1"])
@pytest.mark.filterwarnings("ignore:.*(EXIF|Truncated)")
def test_a_malformed_exif_block_is_passed_over(block):
    files = [encoded(COLOUR, codec, exif=block, lossless=True) for codec in ("PNG", "WEBP")]
    files.append(with_chunks(imagecodecs.png_encode(DEEP), {b"eXIf": block[6:]}))
    assert psnr([*files, Image.open(io.BytesIO(files[0]))], COLOUR).tolist() == [math.inf] * 4


def test_what_cannot_change_the_answer_gets_no_warning():
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        writer.write(COLOUR)
        writer.write(COLOUR[::4, ::4], subfiletype=1)
    tagged = encoded(COLOUR, icc_profile=imagecodecs.cms_profile("srgb"))
    assert psnr([file, tagged, np.dstack([COLOUR, np.full_like(GREY, 255)])], COLOUR).tolist() == [math.inf] * 3
    assert psnr(square(99), square(99)) == math.inf


def test_a_raw_file_is_refused():
    with pytest.raises(jiqa.InputError, match="Develop it first"):
        psnr(tiff(COLOUR, extratags=[(50706, "B", 4, (1, 4, 0, 0))]), COLOUR)


def test_the_command_names_a_few_files_and_counts_the_rest(tmp_path, model, jiqa_cli):
    write_files(tmp_path, {f"in/{number}.tif": frames("TIFF") for number in range(8)})
    with warnings.catch_warnings(action="default"):
        status, _, err = jiqa_cli("score", tmp_path / "in", "--model", model)
    assert (status, err.count("only the first")) == (0, 5)
    assert "3 more warnings about pages" in err


@pytest.mark.parametrize(
    ("name", "message"),
    [("psnr:range=3", "Did you mean 'data_range'"), ("psnr:data_range=0", "option data_range"), (3, "name or a path")],
)
def test_a_wrong_option_gets_a_message(name, message):
    with pytest.raises(jiqa.InputError, match=message):
        jiqa.load(name)
