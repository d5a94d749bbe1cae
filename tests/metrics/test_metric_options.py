"""Each spelling in the manual's table against its tool, and luma, borders and masks against plain NumPy."""

import hypothesis
import jax
import numpy as np
import pytest
import scipy.ndimage
import skimage.color
import skimage.data
import skimage.metrics
import torch
from hypothesis import strategies as st
from PIL import Image

import jiqa
from jiqa import metrics
from tests.samples import encoded, photo, write_files

REFERENCE = photo(180, 190)
IMAGE = np.uint8(np.clip(REFERENCE + np.random.default_rng(0).normal(0, 15, REFERENCE.shape), 0, 255))
MASK = np.hypot(*np.ogrid[-60:120, -70:120]) < 50
AUTHORS = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 255}


def tensors():
    return [torch.tensor(x / 255).permute(2, 0, 1)[None] for x in (IMAGE, REFERENCE)]


def luma(image):
    return skimage.color.rgb2ycbcr(image)[..., 0]


def test_the_astronaut_scores_as_in_papers_on_super_resolution(tmp_path, jiqa_cli):
    original = Image.fromarray(skimage.data.astronaut())
    enlarged = original.resize((128, 128), Image.Resampling.BICUBIC).resize((512, 512), Image.Resampling.BICUBIC)
    write_files(tmp_path, {"a.png": encoded(np.asarray(enlarged)), "b.png": encoded(np.asarray(original))})
    models = ["--model=psnr:luma=true,border=4", "--model=ssim:luma=true,border=4"]
    psnr, ssim, _ = jiqa_cli("score", tmp_path / "a.png", "--ref", tmp_path / "b.png", *models)[1].split()[3:]
    assert (round(float(psnr), 2), round(float(ssim), 3)) == (26.84, 0.843)


@pytest.mark.parametrize(
    ("spelling", "options"),
    [("window=uniform", {}), ("window=gaussian", AUTHORS)],
)
def test_scikit_images_ssim(spelling, options):
    theirs = skimage.metrics.structural_similarity(IMAGE, REFERENCE, channel_axis=2, **options)
    scorer = jiqa.load(f"ssim:per_band=true,{spelling}")
    ours = [scorer(IMAGE, REFERENCE), 1 - scorer.loss(IMAGE, REFERENCE)]
    np.testing.assert_allclose(ours, theirs, atol=2e-6)
    assert scorer.quality_map(IMAGE, REFERENCE).quality.shape == (180, 190)


def test_torchmetrics():
    functional = pytest.importorskip("torchmetrics.functional.image")
    scorer = jiqa.load("ssim:per_band=true,edges=reflect")
    theirs = functional.structural_similarity_index_measure(*tensors(), data_range=1.0).item()
    np.testing.assert_allclose([scorer(IMAGE, REFERENCE), 1 - scorer.loss(IMAGE, REFERENCE)], theirs, atol=2e-6)
    theirs = functional.peak_signal_noise_ratio(*tensors(), data_range=1.0).item()
    assert jiqa.load("psnr")(IMAGE, REFERENCE) == pytest.approx(theirs, abs=1e-4)


def test_replicated_edges_are_scipys_nearest():
    x, y = (np.float64(image[..., 1]) for image in (IMAGE, REFERENCE))
    mx, my, xx, yy, xy = (
        scipy.ndimage.gaussian_filter(z, 1.5, mode="nearest", radius=5) for z in (x, y, x * x, y * y, x * y)
    )
    structure = (2 * (xy - mx * my) + 58.5225) / (xx + yy - mx**2 - my**2 + 58.5225)
    expected = np.mean((2 * mx * my + 6.5025) / (mx**2 + my**2 + 6.5025) * structure)
    assert jiqa.load("ssim:edges=replicate")(IMAGE[..., 1], REFERENCE[..., 1]) == pytest.approx(expected, abs=2e-6)


@hypothesis.settings(max_examples=8)
@hypothesis.given(st.sampled_from([0, 4]), st.sampled_from([True, "rounded"]), st.sampled_from([1, 4]))
def test_luma_and_border_are_numpys(border, kind, scale):
    """A scale of 4 makes it 10-bit data."""
    inner = np.s_[border : 180 - border, border : 190 - border]
    x, y = (np.floor(luma(z) + 0.5 + 1e-9)[inner] if kind == "rounded" else luma(z)[inner] for z in (IMAGE, REFERENCE))
    expected = {
        "psnr": 10 * np.log10(255**2 / np.mean((x - y) ** 2)),
        "ssim": skimage.metrics.structural_similarity(x, y, **AUTHORS),
    }
    pair = [np.uint16(z) * 4 if scale == 4 else z for z in (IMAGE, REFERENCE)]
    options = {"luma": kind, "border": border, "data_range": 255 * scale}
    for name, value in expected.items():
        ours = [jiqa.load(name, **options)(*pair), getattr(metrics, name)(*pair, **options)]
        np.testing.assert_allclose(ours, value, rtol=3e-6)


def test_grey_stays_as_it_is_under_luma():
    grey = IMAGE[..., 1], REFERENCE[..., 1]
    ours = [jiqa.load("psnr:luma=true")(*grey), metrics.psnr(*grey, luma=True)]
    np.testing.assert_allclose(ours, skimage.metrics.peak_signal_noise_ratio(*grey), rtol=1e-6)


def test_a_mask_pools_its_own_places():
    squares = (np.float64(IMAGE) - REFERENCE) ** 2
    psnrs = [10 * np.log10(255**2 / squares[mask].mean()) for mask in (MASK, ~MASK)]
    both = np.stack([IMAGE, IMAGE]), REFERENCE
    masks = np.stack([MASK, ~MASK])
    for ours in (jiqa.load("psnr")(*both, mask=masks), jax.jit(metrics.psnr)(*both, mask=masks)):
        np.testing.assert_allclose(ours, psnrs, rtol=1e-6)
    assert jiqa.load("psnr", mask=np.uint8(MASK) * 255, border=4)(IMAGE, REFERENCE) == pytest.approx(psnrs[0])

    _, local = skimage.metrics.structural_similarity(luma(IMAGE), luma(REFERENCE), full=True, **AUTHORS)
    scorer = jiqa.load("ssim", luma=True, mask=MASK)
    ours = [scorer(IMAGE, REFERENCE), 1 - scorer.loss(IMAGE, REFERENCE)]
    np.testing.assert_allclose(ours, local[MASK].mean(), atol=2e-6)


@pytest.mark.parametrize("name", ["ms_ssim", "gmsd", "fsim", "vsi"])
def test_a_mask_sees_only_its_own_damage(name):
    scorer = jiqa.load(name)
    image = np.where(MASK[..., None], IMAGE, REFERENCE)
    far = np.broadcast_to(np.arange(190) > 160, MASK.shape)
    perfect = float(scorer.higher_is_better)
    everywhere, inside, outside = (scorer(image, REFERENCE, mask=mask) for mask in (np.ones_like(MASK), MASK, far))
    assert everywhere == pytest.approx(scorer(image, REFERENCE), abs=2e-6)
    assert abs(outside - perfect) < 0.1 * abs(inside - perfect)


@pytest.mark.parametrize(
    ("name", "switches"),
    [
        ("ssim", {"round_grey": False}),
        ("ms_ssim", {"weighted_sum": True}),
        ("fsim", {"chromatic": False}),
    ],
)
def test_a_scorer_takes_its_functions_switches(name, switches):
    spelling = f"{name}:" + ",".join(f"{key}={value}" for key, value in switches.items())
    expected = float(getattr(metrics, name)(IMAGE, REFERENCE, **switches))
    assert jiqa.load(spelling)(IMAGE, REFERENCE) == pytest.approx(expected, abs=2e-6)
    assert abs(jiqa.load(name)(IMAGE, REFERENCE) - expected) > 1e-5


def test_a_learned_model_takes_luma_and_a_border(model):
    grey = np.float32(luma(IMAGE)[4:-4, 4:-4] / 255)
    scorer = jiqa.load(model, luma=True, border=4)
    expected = jiqa.load(model)(grey)
    np.testing.assert_allclose([scorer(IMAGE), 100 * (1 - scorer.loss(IMAGE))], expected, atol=1e-3)
    assert jiqa.load(model, border=4)(Image.fromarray(IMAGE)) == jiqa.load(model)(IMAGE[4:-4, 4:-4])


def test_luma_counts_alpha():
    clear = np.dstack([REFERENCE, np.where(MASK, 0, 255).astype(np.uint8)])
    scorer = jiqa.load("psnr:luma=true")
    flat = [np.where(MASK[..., None], np.uint8(ground), REFERENCE) for ground in (0, 255)]
    assert scorer(clear, REFERENCE) == min(scorer(flat, REFERENCE))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("psnr", {"downsample": False}, "psnr has no option 'downsample'"),
        ("psnr", {"luma": "yes"}, "option luma"),
        ("psnr", {"border": -1}, "option border"),
        ("ssim", {"border": 85}, "181x181 that ssim needs with a border of 85"),
        ("ssim", {"mask": MASK[1:]}, r"The mask is \(179, 190\)"),
        ("ssim", {"mask": MASK & False}, "false everywhere"),
        ("ssim", {"mask": MASK * np.linspace(0, 1, 190)}, "cannot weigh"),
        ("ssim", {"mask": np.indices(MASK.shape)[0] < 2}, "only at the edge"),
        ("ssim", {"mask": "mask.png"}, "A mask is an array"),
        ("niqe", {"mask": MASK}, "takes no mask"),
    ],
)
def test_a_wrong_option_is_named(name, options, message):
    with pytest.raises(jiqa.InputError, match=message):
        jiqa.load(name, **options)(IMAGE, REFERENCE)
