import csv
import dataclasses
import io
import itertools
import re
from functools import partial

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.stats
import skimage.color
import skimage.data
import skimage.filters
from PIL import Image

from jiqa.distortions import RECIPES, operations
from jiqa.distortions.distortion import apply_pointwise
from jiqa.experiment.config_files import load_config
from jiqa.images.loading import load_image
from tests.samples import encoded, photo, rated, write_files

ALL = {f"{recipe}/{distortion.name}": distortion for recipe, group in RECIPES.items() for distortion in group}
TID = {distortion.name: distortion for distortion in RECIPES["tid2013"]}
PHOTOS = [
    skimage.data.astronaut()[:256, 96:352],
    skimage.data.coffee()[:256, 200:456],
    skimage.data.chelsea()[:256, :256],
]
GREY = np.full((128, 128, 3), 128, np.uint8)


def rng():
    return np.random.default_rng(0)


def error(image, original):
    return np.mean((np.float64(image) - original) ** 2)


@pytest.mark.parametrize("name", [name for name in ALL if name != "tid2013/blocks"])  # its order is doubtful
def test_the_error_grows_with_the_level(name):
    levels = range(len(ALL[name].strengths) + 1)
    errors = [sum(error(ALL[name](image, rng(), level), image) for image in PHOTOS) for level in levels]
    assert errors[0] == 0
    assert (np.diff(errors) > 0).all()


@pytest.mark.parametrize("name", [name for name, distortion in TID.items() if distortion.kind != "host"])
def test_jax_gives_what_numpy_gives(name):
    image, key, distortion = photo(48, 56), jax.random.key(0), TID[name]

    class SameDraws(np.random.Generator):
        def standard_normal(self, shape, dtype):
            return np.asarray(jax.random.normal(key, shape))

        def random(self, shape, dtype):
            return np.asarray(jax.random.uniform(key, shape))

    # Compiling every level of these takes long, so for them the level is fixed.
    if name in {"denoising", "quantization"}:
        distortion = dataclasses.replace(distortion, strengths=distortion.strengths[-1:])
    last, traced = len(distortion.strengths), jax.jit(distortion)
    np.testing.assert_array_equal(traced(image, key, 0), image)
    assert error(traced(image, key, last), distortion(image, SameDraws(np.random.PCG64()), last)) < 0.3


@pytest.mark.parametrize("name", [name for name in ALL if ALL[name].kind == "pointwise"])
def test_inside_the_step_equals_distorting_the_whole_image_and_cropping(name):
    recipe, distortion = name.partition("/")[0], ALL[name]
    image, window = PHOTOS[0], np.s_[40:136, 70:166]
    kinds, keys = np.full(2, RECIPES[recipe].index(distortion)), jax.random.split(jax.random.key(0), 2)
    untouched, inside = IN_STEP[recipe](np.array([image[window]] * 2), kinds, np.array([0, 3]), keys)
    np.testing.assert_array_equal(untouched, image[window])
    outside = distortion(image, rng(), 3)[window]
    if "noise" in name:
        changes = (np.ravel(np.int32(result) - image[window]) for result in (inside, outside))
        assert scipy.stats.ks_2samp(*changes).statistic < 0.02
        assert error(inside, image[window]) == pytest.approx(error(outside, image[window]), rel=0.1)
    else:
        assert np.abs(np.int32(inside) - outside).max() <= 1  # a tie may round either way


IN_STEP = {recipe: jax.jit(partial(apply_pointwise, group)) for recipe, group in RECIPES.items()}


@pytest.mark.parametrize("level", [1, 5])
def test_blur_matches_scipy_also_past_the_images_size(level):
    blur, image = RECIPES["waterloo"][0], photo()
    side = blur.strengths[level - 1]
    expected = scipy.ndimage.gaussian_filter(np.float64(image), side / 6, radius=side // 2, mode="reflect", axes=(0, 1))
    assert np.abs(blur(image, rng(), level) - expected).max() < 0.501


def test_jpeg_is_libjpegs():
    expected = Image.open(io.BytesIO(encoded(photo(), "JPEG", quality=12)))
    np.testing.assert_array_equal(TID["jpeg"](photo(), jax.random.key(0), 2), expected)


@pytest.mark.parametrize(
    ("name", "deviation"), [("noise", 255 * 0.005**0.5), ("multiplicative_noise", 128 * 0.09), ("impulse_noise", 12.75)]
)
def test_noise_has_its_published_strength(name, deviation):
    assert error(TID[name](GREY, rng(), 2), GREY) ** 0.5 == pytest.approx(deviation, rel=0.05)


def test_colour_spaces_and_thresholds_match_scikit_image():
    pixels = np.float32(photo())
    ycbcr = skimage.color.rgb2ycbcr(photo())
    np.testing.assert_allclose(operations.to_ycbcr(pixels), ycbcr, atol=1e-3)
    ycbcr[..., 1:] = 128 + 0.4 * (ycbcr[..., 1:] - 128)
    assert np.abs(TID["saturation"](photo(), rng(), 1) - 255 * skimage.color.ycbcr2rgb(ycbcr)).max() < 0.51
    np.testing.assert_allclose(
        operations.otsu_thresholds(pixels, 3), skimage.filters.threshold_multiotsu(photo().ravel(), 4), atol=1
    )
    assert [len(np.unique(TID["quantization"](PHOTOS[0], rng(), level))) for level in (1, 4)] == [10, 4]


def test_high_frequency_noise_is_not_white():
    power = np.abs(np.fft.fft2(TID["high_frequency_noise"](GREY, rng(), 3)[..., 0] - 128.0)) ** 2
    assert power[1:8, 1:8].mean() < 0.02 * power[56:72, 56:72].mean()


def test_aberration_moves_red_and_blue_and_leaves_green():
    line = np.zeros((8, 40, 3), np.uint8)
    line[:, 20] = 255
    assert TID["chromatic_aberration"](line, rng(), 2)[4].argmax(axis=0).tolist() == [26, 20, 23]


def test_the_denoiser_leaves_little_noise_even_at_the_severest_level():
    assert error(TID["denoising"](GREY, rng(), 4), GREY) < 0.05 * 255**2 * 0.05
    np.testing.assert_allclose(operations._denoise(np.float32(photo(21, 30)), 0), photo(21, 30), atol=1e-2)


def test_blocks_and_patterns_change_only_their_squares():
    image = PHOTOS[0]
    moved = TID["pattern_noise"](image, rng(), 1)
    changed = (moved != image).any(axis=-1)
    assert 0.5 * 30 * 15**2 < changed.sum() <= 30 * 15**2
    np.testing.assert_array_equal(moved[:-5, :-5][changed[:-5, :-5]], image[5:, 5:][changed[:-5, :-5]])
    painted = TID["blocks"](GREY, rng(), 1)
    assert {tuple(pixel) for pixel in painted.reshape(-1, 3).tolist()} == {(128, 128, 128), (0, 128, 128)}
    assert 32**2 < np.sum(painted[..., 0] == 0) <= 2 * 32**2


def test_the_recipes_have_the_papers_sizes():
    assert len({name.removesuffix("_up").removesuffix("_down") for name in TID}) == 17
    assert sum(len(distortion.strengths) for distortion in RECIPES["live_md"]) == 18
    method = load_config("rankiqa:tid2013", {}).sections["rank"].method
    assert (method.blocks * method.level_count, method.sampler(rated([0])).items_per_step) == (45, 1)


def test_the_command_writes_images_a_table_and_contact_sheets(tmp_path, jiqa_cli):
    write_files(
        tmp_path / "in", {"=a.png": encoded(photo()), "deep/=A.bmp": encoded(photo(number=1), "BMP"), "bad.png": b"?"}
    )
    status, _, err = jiqa_cli("distort", tmp_path / "in", "--out", out := tmp_path / "out")
    assert (status, "bad.png" in err) == (1, True)
    rows = list(csv.DictReader((out / "distortions.csv").read_text().splitlines()))
    assert (len(rows), rows[0]["image"], rows[-1]["reference"]) == (40, "./=a/blur_1.png", "./=A-2/reference.png")
    for row, (distortion, level) in zip(
        rows[10:20], itertools.product(RECIPES["waterloo"][2:], range(1, 6)), strict=True
    ):
        np.testing.assert_array_equal(load_image(out / row["image"]), distortion(photo(), rng(), level))
    assert load_image(out / "=a/contact_sheet.png").shape[1] > 6 * 192
    assert "could be overwritten" in jiqa_cli("distort", out / "=a/blur_1.png", tmp_path / "in/=a.png", "--out", out)[2]


def test_the_help_names_every_recipe(jiqa_cli, capsys):
    """It lists them by hand, since importing them would start JAX."""
    with pytest.raises(SystemExit):
        jiqa_cli("distort", "--help")
    assert set(RECIPES) <= set(re.findall(r"\w+", capsys.readouterr().out))
