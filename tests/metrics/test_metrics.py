import csv
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.special
import skimage.metrics
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import jiqa
from examples.denoise_with_a_loss import noisy_photograph, restore
from jiqa import metrics
from jiqa.images.loading import load_image
from jiqa.metrics.pixels import grey
from jiqa.metrics.similarity import scale_factor
from jiqa.ops.filters import box_reduce
from jiqa.ops.guarded import median
from jiqa.ops.resizing import resize
from tests.samples import photo

FULL_REFERENCE = ["psnr", "ssim", "ms_ssim", "gmsd", "fsim", "vsi"]
NOISY, CLEAN = noisy_photograph()
# By the calibration tables' names: how we compute it, and the tolerance.
PUBLISHED = {
    "psnr_rgb": (metrics.psnr, 0.005),
    "ssim_full": (metrics.ssim, 1e-4),
    "ssim_reduced": (partial(metrics.ssim, downsample=True), 1e-4),
    "ssim_reduced_rgb_mean": (
        lambda *pair: metrics.ssim(*(np.moveaxis(x, -1, 0)[..., None] for x in pair), downsample=True).mean(),
        1e-4,
    ),
    "ms_ssim_weighted_sum": (partial(metrics.ms_ssim, weighted_sum=True), 1e-4),
    "ms_ssim_product": (metrics.ms_ssim, 1e-4),
    "gmsd": (metrics.gmsd, 1e-6),
    "gmsd_unrounded_luma": (lambda *pair: metrics.gmsd(*(x @ [0.299, 0.587, 0.114] / 255 for x in pair)), 1e-6),
    "fsim": (partial(metrics.fsim, chromatic=False), 1e-4),
    "fsimc": (metrics.fsim, 1e-4),
    "vsi": (metrics.vsi, 2e-4),
}


def calibration(real_data, metric):
    folder = real_data / "calibration"
    rows = [
        row
        for name in ("expected", "derived")
        for row in csv.DictReader((folder / f"{name}.csv").read_text().splitlines())
    ]
    rows = [row for row in rows if row["metric"] == metric]
    assert rows
    for row in rows:
        yield row["image"], *(load_image(folder / side / row["image"]) for side in ("dist", "ref")), float(row["value"])


@pytest.mark.parametrize("metric", PUBLISHED)
def test_published_values(metric, real_data):
    function, tolerance = PUBLISHED[metric]
    for name, image, reference, value in calibration(real_data, metric):
        assert float(function(image, reference)) == pytest.approx(value, abs=tolerance), name


def test_niqe_with_its_authors_model_gives_matlabs_values(real_data):
    scorer = jiqa.load(f"niqe:{real_data / 'calibration/niqe_modelparameters.mat'}")
    for name, image, _, value in calibration(real_data, "niqe"):
        assert scorer(image) == pytest.approx(value, abs=0.01 if name == "I04.bmp" else 0.05), name


def test_psnr_and_ssim_match_scikit_image():
    assert float(metrics.psnr(NOISY, CLEAN)) == pytest.approx(skimage.metrics.peak_signal_noise_ratio(CLEAN, NOISY))
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False, "full": True}
    value, local = skimage.metrics.structural_similarity(
        np.float64(NOISY[..., 0]), np.float64(CLEAN[..., 0]), **options
    )
    assert float(metrics.ssim(NOISY[..., 0], CLEAN[..., 0])) == pytest.approx(value, abs=1e-5)
    np.testing.assert_allclose(metrics.ssim_map(NOISY[..., 0], CLEAN[..., 0]), local[5:-5, 5:-5], atol=1e-3)


def test_brisque_features_match_a_plain_numpy_version():
    def shape(moment_ratio):
        gamma = scipy.special.gamma
        return scipy.optimize.brentq(lambda a: gamma(2 / a) ** 2 / gamma(1 / a) / gamma(3 / a) - moment_ratio, 0.2, 10)

    plane = np.float64(photo(90, 120, 10)[..., 1])
    blurred = partial(scipy.ndimage.gaussian_filter, sigma=7 / 6, radius=3, mode="constant")
    x = (plane - blurred(plane)) / (np.sqrt(abs(blurred(plane**2) - blurred(plane) ** 2)) + 1)
    expected = [shape(abs(x).mean() ** 2 / (x**2).mean()), (x**2).mean()]
    for shift in ((0, 1), (1, 0), (1, 1), (-1, 1)):
        p = x * np.roll(x, shift, (0, 1))
        left, right = np.sqrt((p[p < 0] ** 2).mean()), np.sqrt((p[p > 0] ** 2).mean())
        g = left / right
        a = shape(abs(p).mean() ** 2 / (p**2).mean() * (g**3 + 1) * (g + 1) / (g**2 + 1) ** 2)
        g1, g2, g3 = scipy.special.gamma(np.array([1, 2, 3]) / a)
        expected += [a, (right - left) * np.sqrt(g1 / g3) * g2 / g1, left**2, right**2]
    features, flat = metrics.brisque_features(np.uint8([plane, 0 * plane])[..., None])
    np.testing.assert_allclose(features[:18], expected, atol=1e-3)
    assert features.shape == (36,)
    assert np.isfinite(flat).all()


@pytest.mark.parametrize("name", FULL_REFERENCE)
def test_batches_types_and_gradients_at_the_smallest_size(name):
    function, side = vars(metrics)[name], jiqa.load(name).smallest_side
    clean = photo(side, side + 1, 10)
    flat, black = np.full_like(clean, 77), np.zeros_like(clean)
    pairs = [
        (clean // 2 + 9, clean),
        (clean, clean),
        (255 - clean, clean),
        (flat, flat),
        (black, flat),
        (black, black),
        (flat, clean),
    ]
    images, references = np.swapaxes(pairs, 0, 1)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(function)))(np.float32(images / 255), references)
    np.testing.assert_allclose(function(images, references), values, rtol=2e-6, atol=1e-5)
    best = {"psnr": np.inf, "gmsd": 0}.get(name, 1)
    np.testing.assert_allclose(np.array(values)[[1, 3, 5]], best, atol=1e-6)
    assert not np.isnan(values).any()
    assert np.isfinite(gradients).all()
    assert np.abs(gradients[0]).max() > 0  # through the rounding of grey

    for shape in ((2, 3, side, side, 1), (side, side)):
        half = jax.ShapeDtypeStruct(shape, jnp.bfloat16)
        result = jax.eval_shape(function, half, half)
        assert (result.shape, result.dtype) == (shape[:-3], jnp.float32)
    with pytest.raises(jiqa.InputError, match=f"at least {side}"):
        function(clean[1:], clean[1:])


@pytest.mark.parametrize("name", FULL_REFERENCE)
def test_the_map_shows_where_the_damage_is(name):
    damaged = np.concatenate([CLEAN[:, :120], NOISY[:, 120:]], axis=1)
    local = np.asarray(vars(metrics)[f"{name}_map"](damaged, CLEAN))
    quarter = local.shape[1] // 4
    assert local[:, :quarter].mean() > local[:, -quarter:].mean() + 0.01


@pytest.mark.parametrize("name", FULL_REFERENCE)
def test_gradient_descent_on_the_loss_improves_a_noisy_photograph(name):
    restored = restore(jiqa.load(name), NOISY, CLEAN, steps=40 if name == "gmsd" else 10)
    assert np.mean((restored - CLEAN) ** 2) < np.mean((NOISY - CLEAN) ** 2)
    before, after = (float(vars(metrics)[name](image, CLEAN)) for image in (NOISY, restored))
    assert (after > before) == jiqa.load(name).higher_is_better


@pytest.mark.parametrize("name", ["ssim", "gmsd", "fsim", "vsi"])
def test_the_gradient_of_a_loss_matches_finite_differences(name):
    with jax.enable_x64():
        image, reference = np.float64(NOISY[:24, :24]), np.float64(CLEAN[:24, :24])
        direction = np.random.default_rng(0).normal(size=image.shape) * (image % 1 > 0)
        loss = jax.jit(jax.value_and_grad(jiqa.load(name).loss))
        slope = (loss(image + 1e-8 * direction, reference)[0] - loss(image - 1e-8 * direction, reference)[0]) / 2e-8
        assert float(np.sum(loss(image, reference)[1] * direction)) == pytest.approx(float(slope), rel=1e-3)


def test_half_precision_is_computed_at_full_precision_and_one_reference_serves_a_batch():
    half = jnp.bfloat16(np.stack([NOISY, CLEAN]))
    np.testing.assert_allclose(metrics.ssim(half, CLEAN), [metrics.ssim(np.float32(x), CLEAN) for x in half], atol=1e-6)


def test_grey_is_matlabs():
    colours = np.random.default_rng(0).integers(256, size=(3, 1000, 1000))
    expected = np.floor(np.tensordot([0.298936021293775, 0.587043074451121, 0.114020904255103], colours, 1) + 0.5)
    np.testing.assert_array_equal(jax.jit(grey)(np.float32(colours)), expected)


@pytest.mark.parametrize(
    ("factor", "border", "mode"),
    [(2, "constant", "constant"), (3, "symmetric", "reflect"), (4, "constant", "constant")],
)
def test_box_reduction_matches_scipy(factor, border, mode):
    x = np.random.default_rng(0).random((13, 18), np.float32)
    expected = scipy.ndimage.uniform_filter(x, factor, mode=mode, origin=factor % 2 - 1)[::factor, ::factor]
    np.testing.assert_allclose(box_reduce(x, factor, border), expected, atol=1e-6)
    assert [scale_factor((side, 999)) for side in (100, 383, 384, 640)] == [1, 1, 2, 3]


@pytest.mark.parametrize(("kernel", "size"), [("bilinear", (17, 90)), ("bicubic", (20, 25))])
def test_resizing_matches_pillow_away_from_the_border(kernel, size):
    x = np.random.default_rng(0).random((40, 50), np.float32)
    expected = np.asarray(Image.fromarray(x).resize(size[::-1], Image.Resampling[kernel.upper()]))
    np.testing.assert_allclose(
        jax.jit(lambda x: resize(x, size, kernel))(x)[2:-2, 2:-2], expected[2:-2, 2:-2], atol=1e-5
    )


jitted_median = jax.jit(median)


@given(st.lists(st.sampled_from([0, 1, 2]) | st.floats(2**-20, 2**30, width=32), min_size=6, max_size=7))
def test_the_median_is_numpys(values):
    assert float(jitted_median(np.float32(values))) == pytest.approx(np.median(values))


@pytest.mark.parametrize("name", ["ms_ssim", "niqe", "brisque_features"])
def test_working_through_a_large_image_in_parts_changes_nothing(name, monkeypatch, set_profile):
    pair = [photo(193, 290, number) for number in (0, 1)][: 2 if name == "ms_ssim" else 1]
    whole = vars(metrics)[name](*pair)
    set_profile(traced_metric_pixels=25_000 if name == "niqe" else 20_000)
    monkeypatch.setattr("jiqa.metrics.whole._jitted", jiqa.metrics.whole._jitted.__wrapped__)
    assert "scan" in str(jax.make_jaxpr(vars(metrics)[name])(*pair))
    np.testing.assert_allclose(vars(metrics)[name](*pair), whole, rtol=1e-3 if name == "niqe" else 1e-5, atol=1e-7)
