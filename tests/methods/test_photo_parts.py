"""The photo models' sheets, networks, synthetic faults and fits, each beside something independent."""

import itertools

import jax
import numpy as np
import pytest
import safetensors
import safetensors.torch
import scipy.ndimage
import scipy.special
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch.nn import functional

from benchmarks.harness.presets import stage_data
from benchmarks.peers.networks import normalised
from jiqa.datasets.dataset import Example, LabelScale
from jiqa.distortions import camera
from jiqa.experiment.config_files import load_config
from jiqa.images.sheets import sheet_of
from jiqa.methods.fitted import fault_finder, ridge
from jiqa.methods.fitted.faulty_copies import badly_exposed, copies_of, on_a_plain_ground
from jiqa.methods.fitted.photo import PhotoRidge
from jiqa.models import faults
from jiqa.models.photo import FINDINGS
from jiqa.models.sheet_parts import patches_of, views_of
from jiqa.scoring.queue import finished
from jiqa.scoring.readouts import AboveZero, FaultPenalisedScore
from jiqa.scoring.shipped import read_any
from jiqa.support.faults import FAULTS
from jiqa.support.weights.files import locate
from tests.samples import encoded, photo, write_sources
from tests.torch_oracles import DINOv2Small

pytestmark = pytest.mark.optimised

SIGLIP, DINOV2 = load_config("photo", {}).settings.network.weights.split(" + ")


def noise(height, width):
    return np.random.default_rng(0).integers(256, size=(height, width, 3), dtype=np.uint8)


def test_a_sheet_holds_the_whole_image_its_tiles_and_its_patches():
    image = np.asarray(Image.fromarray(skimage.data.astronaut()).resize((2800, 2100)))
    sheet = sheet_of(image)[None]
    viewed = Image.fromarray(image).resize((667, 500))
    tiles = [viewed.crop((left, top, left + 224, top + 224)) for top in (13, 263) for left in (54, 388)]
    expected = np.stack([viewed.resize((224, 224)), *tiles])
    assert np.abs(views_of(sheet)[0] - np.float32(expected)).mean() < 0.6
    at_viewing_size, at_full_size = patches_of(sheet)[0]
    np.testing.assert_array_equal(at_viewing_size[49 + 7 + 2], views_of(sheet)[0, 2, 32:64, 64:96])
    np.testing.assert_array_equal(at_full_size[14 * 3 + 5], image[525 - 16 : 525 + 16, 1100 - 16 : 1100 + 16])


@given(st.integers(1, 300), st.integers(1, 300))
def test_a_small_image_is_mirrored_and_never_enlarged(height, width):
    image = noise(height, width)
    first_tile = views_of(sheet_of(image)[None])[0, 1]
    np.testing.assert_array_equal(first_tile, np.pad(image, ((0, 224), (0, 224), (0, 0)), "symmetric")[:224, :224])


def features_of(name, sheets):
    model = read_any(name)
    apply = jax.jit(lambda variables: model.network().apply(variables, sheets, mutable="intermediates"))
    return apply(model.variables)[1]["intermediates"]["features"][0][0, :-FINDINGS]


def pooled(by_view):
    return np.array([0.35, *[0.65 / 4] * 4]) @ torch.cat(by_view, 1).numpy()


def mean_and_log_deviation(units):
    return [units.mean(1), (units.var(1, correction=0) + 1e-6).log() / 2]


def siglip_statistics(views):
    with safetensors.safe_open(locate(SIGLIP), "pt") as file:

        def weights(name):
            return [file.get_tensor(f"vision_model.{name}.{kind}") for kind in ("weight", "bias")]

        x = views.permute(0, 3, 1, 2) / 127.5 - 1
        x = functional.conv2d(x, *weights("embeddings.patch_embedding"), stride=16).flatten(2).mT
        x = x + file.get_tensor("vision_model.embeddings.position_embedding.weight")
        statistics = []
        for number in range(9):
            layer = f"encoder.layers.{number}"
            y = functional.layer_norm(x, (768,), *weights(f"{layer}.layer_norm1"), eps=1e-6)
            heads = [functional.linear(y, *weights(f"{layer}.self_attn.{name}_proj")) for name in "qkv"]
            y = functional.scaled_dot_product_attention(*(head.view(5, -1, 12, 64).transpose(1, 2) for head in heads))
            x = x + functional.linear(y.transpose(1, 2).flatten(2), *weights(f"{layer}.self_attn.out_proj"))
            y = functional.layer_norm(x, (768,), *weights(f"{layer}.layer_norm2"), eps=1e-6)
            hidden = functional.gelu(functional.linear(y, *weights(f"{layer}.mlp.fc1")), approximate="tanh")
            x = x + functional.linear(hidden, *weights(f"{layer}.mlp.fc2"))
            for units in (x, hidden) if number >= 4 else ():
                statistics += mean_and_log_deviation(units)
    return statistics


def dinov2_statistics(views):
    theirs = DINOv2Small(outputs=1).requires_grad_(False)
    theirs.load_state_dict(safetensors.torch.load_file(locate(DINOV2)), strict=False)
    x = theirs.embeddings(normalised(views))
    statistics = []
    for number, layer in enumerate(theirs.encoder["layer"][:10]):
        x, hidden = layer(x)
        if number >= 6:
            statistics += [*mean_and_log_deviation(x[:, 1:]), *mean_and_log_deviation(hidden[:, 1:]), x[:, 0]]
    return statistics


@pytest.mark.slow
def test_photo_takes_pytorchs_statistics_of_both_backbones():
    """Of SigLIP's four statistics of a layer, it takes the first and the last."""
    sheets = sheet_of(skimage.data.chelsea())[None]
    views = torch.tensor(views_of(sheets)[0])
    all_of_siglip = siglip_statistics(views)
    of_siglip = [values for place, values in enumerate(all_of_siglip) if place % 4 in {0, 3}]
    np.testing.assert_allclose(features_of("photo", sheets), pooled(of_siglip + dinov2_statistics(views)), atol=2e-3)


def checkpoint_of(preset):
    return safetensors.torch.load_file(locate(load_config(preset, {}).settings.network.weights))


def mobilenet_steps(views):
    """Those of the last stage. The checkpoint says which layers a block has, and their shapes."""
    tensors = {name: tensor.half().float() for name, tensor in checkpoint_of("photo_lite").items()}  # as it is shipped

    def layer(x, conv, norm, stride):
        kernel = tensors[f"{conv}.weight"]
        x = functional.conv2d(x, kernel, None, stride, kernel.shape[-1] // 2, groups=x.shape[1] // kernel.shape[1])
        kinds = ("running_mean", "running_var", "weight", "bias")
        return functional.batch_norm(x, *(tensors[f"{norm}.{kind}"] for kind in kinds))

    x = layer(normalised(views), "conv_stem", "bn1", 2).relu()
    for stage, number in itertools.product((0, 1), range(2)):
        x = layer(x, f"blocks.{stage}.{number}.conv", f"blocks.{stage}.{number}.bn1", 1 if number else 2).relu()
    steps = {2: [], 3: []}
    for stage, number in itertools.product((2, 3), range(6)):
        shortcut = x
        for part in ("dw_start", "pw_exp", "dw_mid", "pw_proj"):
            name = f"blocks.{stage}.{number}.{part}"
            if f"{name}.conv.weight" in tensors:
                x = layer(x, f"{name}.conv", f"{name}.bn", 2 if (number, part) == (0, "dw_mid") else 1)
                x = x.relu() if part in {"pw_exp", "dw_mid"} else x
                steps[stage].append(x)
        if number:
            x = x + shortcut
            steps[stage].append(x)
    return steps[3]


def test_photo_lite_takes_pytorchs_statistics_of_mobilenet_blocks():
    sheets = sheet_of(skimage.data.chelsea())[None]
    expected = []
    for step in mobilenet_steps(torch.tensor(views_of(sheets)[0])):
        expected += [step.mean((2, 3)), (step.var((2, 3), correction=0) + 1e-8) ** 0.25]
    np.testing.assert_allclose(features_of("photo-lite", sheets), pooled(expected), atol=1e-3)


@pytest.mark.parametrize(("across", "down", "ring", "direction"), [(5, 0, 2, 0), (0, 12, 4, 4), (6, 6, 3, 2)])
def test_a_wave_is_found_at_its_frequency_and_direction(across, down, ring, direction):
    rows, columns = np.mgrid[:32, :32]
    wave = 0.5 + 0.2 * np.cos(2 * np.pi / 32 * (across * columns + down * rows))
    [spectrum] = faults._spectra(np.float32(wave[None, ..., None].repeat(3, axis=-1)))
    assert np.unravel_index(np.argmax(spectrum), spectrum.shape) == (ring, direction)


def test_defocus_is_scipys_filter_with_a_disc():
    image = noise(40, 50)
    disc = (3.5 - np.hypot(*np.mgrid[-4:5, -4:5])).clip(0, 1)
    expected = scipy.ndimage.convolve(np.float64(image), disc[..., None] / disc.sum(), mode="reflect")
    np.testing.assert_allclose(camera.defocus(image, np.random.default_rng(1), 3), expected, atol=0.51)


@given(st.integers(0, 1000), st.floats(4, 20))
def test_a_shake_draws_a_point_out_along_a_thin_path(seed, length):
    point = np.zeros((61, 61, 3), np.uint8)
    point[30, 30] = 255
    rows, columns = np.nonzero(camera.shake(point, np.random.default_rng(seed), length)[..., 0])
    assert length / 3 < np.hypot(np.ptp(rows), np.ptp(columns)) < length + 4
    assert len(rows) < 4 * length + 4


@given(st.integers(0, 1000), st.floats(3, 25))
def test_sensor_noise_has_its_deviation_at_mid_grey(seed, deviation):
    noisy = camera.sensor_noise(np.full((90, 90, 3), 117, np.uint8), np.random.default_rng(seed), deviation)
    assert noisy.std() == pytest.approx(deviation, rel=0.06)


def test_a_stop_doubles_the_light():
    """In sRGB, 18% grey is 118, and 36% is 162."""
    assert camera.expose(np.uint8([[[0, 118, 200]]]), 1).tolist() == [[[0, 162, 255]]]


def test_a_sources_copies_are_one_clean_and_one_with_each_fault():
    clean, *faulty = copies_of(skimage.data.astronaut(), np.random.default_rng(0))
    assert not clean.severities.any()
    assert all(0 < copy.severities[place] < 1 for place, copy in enumerate(faulty[: len(FAULTS)]))


@given(st.integers(40, 200), st.integers(40, 200))
def test_a_plain_ground_keeps_the_middle_and_has_no_detail(height, width):
    image = noise(height, width)
    copy = on_a_plain_ground(image)
    middle = np.s_[height * 9 // 20 : height * 11 // 20, width * 9 // 20 : width * 11 // 20]
    np.testing.assert_array_equal(copy[middle], image[middle])
    assert np.ptp(copy[:2, :2], axis=(0, 1)).max() <= 4
    np.testing.assert_array_equal(copy, on_a_plain_ground(image))


@pytest.mark.parametrize(("loss", "left"), [(1e-30, 1), (0.1, np.exp(-2 * 0.01 / 0.5)), (1.6, np.exp(-2 * 2.56 / 2))])
def test_a_fault_within_its_tolerance_costs_little(loss, left):
    readout = FaultPenalisedScore(costs=(2.0,) * 6, tolerances=(0.4, 0, 0, 0, 0, 0), power=1.5)
    outputs = np.float32([0.64**1.5, np.log(np.expm1(loss)), *[-99] * 12])
    assert [readout.score(outputs), jax.jit(readout.score)(outputs)] == pytest.approx([0.64 * left] * 2, rel=1e-5)


@pytest.mark.slow
def test_the_fault_finder_learns(tmp_path):
    write_sources(tmp_path, [skimage.data.chelsea()])
    examples = fault_finder.examples_of(list(tmp_path.iterdir()), variants=1)
    params, _ = fault_finder.trained(examples, steps=40, rate=0.01)
    inputs = (examples.thumbnails[0] / 255, examples.patches[0, :, :, :16] / 255)
    found = jax.nn.sigmoid(jax.jit(faults.FaultFinder().apply)({"params": params}, *inputs).severity_logits)
    assert np.corrcoef(found.ravel(), examples.severities.ravel())[0, 1] > 0.7


@pytest.mark.parametrize("least_spread", [0, 1])
@pytest.mark.parametrize("largest_factored", [100, 0], ids=["factored", "iterated"])
def test_the_ridge_minimises_the_error_of_the_whole_score(least_spread, largest_factored, tmp_path, monkeypatch):
    """The images are in rising order of quality. An image's copies are seen straight after it."""
    monkeypatch.setattr(ridge, "_LARGEST_FACTORED", largest_factored)
    power = 1.5
    bright, dark = (1 - severity for _, severity in badly_exposed(sheet_of(photo())))
    # For each copy: the number of its image, the share of quality that it keeps, and its weight.
    lessons = [(7, bright**4, 0.3), (8, bright**4, 0.3), (9, bright**4, 0.3), (9, dark, 0.3), (9, 1, 0.5)]
    originals, shares, weights = map(np.array, zip(*lessons, strict=True))
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(10 + len(originals), 4 + FINDINGS)).astype(np.float32)
    quality = np.sort(rng.random(10))
    (tmp_path / "a.png").write_bytes(encoded(photo()))
    examples = [Example(str(n), tmp_path / "a.png", str(n), score) for n, score in enumerate(quality)]
    given_rows = iter(rows[np.argsort([*range(10), *originals], kind="stable")])
    fitter = PhotoRidge(penalty=0.5, exposure_weight=0.3, least_spread=least_spread)
    fit = fitter.fit(stage_data(examples, 224, LabelScale(0, 1)), lambda _: finished(next(given_rows)[None]))

    losses = -np.log(scipy.special.expit(-rows[:, 4:10]))
    left = np.exp(-power * (losses**2 / (losses + fitter.readout().tolerances)) @ fitter.readout().costs)
    design = left[:, None] * np.column_stack([rows[:, :4], np.ones(len(rows))])
    design[10:] -= design[originals]
    targets = [*quality**power, *((quality[originals] * shares) ** power - quality[originals] ** power)]
    weighted = design.T * np.array([[*[1] * 10, *weights]])
    spreads = rows[:10, :4].std(axis=0)
    spreads = np.maximum(spreads, least_spread * np.median(spreads))
    penalties = np.diag([*(0.5 * 4 * spreads**2), 0])
    layer = fit.params["dense_out"]
    solution = np.concatenate([layer["kernel"][:, 0], layer["bias"]])

    # The bias leaves the ratings' errors balanced, and the kernel is the best one that does so.
    np.testing.assert_allclose(left[:10] @ (design @ solution - targets)[:10], 0, atol=1e-5)
    slopes = weighted @ (design @ solution - targets) + penalties @ solution
    centre = np.average(rows[:10, :4], axis=0, weights=left[:10] ** 2)
    np.testing.assert_allclose(slopes[:4], centre * slopes[4], atol=1e-5)


@pytest.mark.slow
def test_the_largest_fit_reaches_its_minimum():
    """A Gram matrix of this size, which `photo` can reach, crashes OpenBLAS on two threads."""
    rng, count, width = np.random.default_rng(0), 24_000, 23_040
    seen, quality = rng.random((count, width), np.float32), rng.random(count)
    seen -= 0.5
    kernel, _ = ridge.solve([ridge.Rows(list(seen), quality - quality.mean(), 1)], np.ones(width), 0.3)
    kernel = np.float32(kernel)
    errors = np.float32(quality - quality.mean()) - seen @ kernel
    np.testing.assert_allclose(errors @ seen / (0.3 * width), kernel, atol=1e-3 * kernel.std())


def test_the_lowest_scores_stay_above_zero_and_in_order():
    raw = np.linspace(-5, 1.5, 66, dtype=np.float32)
    bent = AboveZero().score(raw[:, None])
    assert (bent.min() > 0, np.diff(bent).min() > 0) == (True, True)
    np.testing.assert_array_equal(bent[raw > 0.11], raw[raw > 0.11])
