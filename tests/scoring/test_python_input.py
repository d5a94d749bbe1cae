"""What people really pass to the library."""

import io
import math
import pickle
import re
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies as st
from PIL import Image

import jiqa
from jiqa.images.policy import CropPolicy
from jiqa.images.views import NUMPY_VIEWS
from jiqa.ops import resizing
from jiqa.scoring.catalogue import CLASSICAL
from jiqa.support.weights.files import why_no_download
from tests.samples import encoded, photo, write_files

IMAGE = photo(number=9)
ORIGINAL = photo()
psnr = jiqa.load("psnr")


def test_every_way_to_hand_over_a_file(tmp_path):
    content = encoded(IMAGE)
    write_files(tmp_path, {"a.png": content, "b.png": content})
    expected = psnr(IMAGE, ORIGINAL)
    Image.fromarray(IMAGE).save(just_written := io.BytesIO(), "PNG")
    with (tmp_path / "a.png").open("rb") as file:
        singles = [content, bytearray(content), just_written, file, IMAGE.astype(np.uint16) * 257]
        assert [psnr(image, ORIGINAL) for image in singles] == [expected] * 5

    def closing_each():
        for name in ("a.png", "b.png"):
            with Image.open(tmp_path / name) as image:
                yield image

    names = np.array([str(tmp_path / "a.png")] * 2)
    for several in (tmp_path, str(tmp_path), tmp_path.glob("*.png"), closing_each(), names):
        assert psnr(several, io.BytesIO(encoded(ORIGINAL))).tolist() == [expected] * 2


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (None, "is a NoneType"),
        ({"a": IMAGE}, "is a dict"),
        ((IMAGE / 255).tolist(), "is a list"),
        (io.StringIO("text"), "with 'rb'"),
        (b"text", "not an image"),
        (IMAGE > 9, "got bool"),
        (Image.open(io.BytesIO(encoded(IMAGE)[:999])), "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_anything_else_is_an_input_error(image, message):
    with pytest.raises(jiqa.InputError, match=message):
        psnr(image, ORIGINAL)


def test_series_of_different_lengths_are_refused():
    with pytest.raises(jiqa.InputError, match="3 images and 2 references"):
        psnr(iter([IMAGE] * 3), iter([ORIGINAL] * 2))


def test_threads_share_a_scorer_and_an_unopened_image(model):
    learned = jiqa.load(model)
    content = encoded(ORIGINAL, "JPEG")
    with ThreadPoolExecutor(8) as pool:
        for _ in range(10):
            images = [Image.open(io.BytesIO(content))] * 8
            assert set(pool.map(psnr, [IMAGE] * 8, images)) == {psnr(IMAGE, content)}
        assert set(pool.map(learned, [IMAGE] * 8)) == {learned(IMAGE)}


def test_scorers_can_be_pickled_with_their_options(model):
    for name in CLASSICAL:
        assert pickle.loads(pickle.dumps(jiqa.load(name))).name == name
    for scorer in (jiqa.load(model), jiqa.load("psnr", data_range=1023)):
        pair = [pixels.astype(np.uint16) * (4 if scorer.needs_reference else 257) for pixels in (IMAGE, ORIGINAL)]
        score = scorer(*pair)
        assert pickle.loads(pickle.dumps(scorer))(*pair) == score


@pytest.mark.parametrize(("wrong", "fix"), [(IMAGE * 1.0, "Divide by 255"), (IMAGE / 127.5 - 1, r"\(x \+ 1\) / 2")])
def test_the_range_of_concrete_floats_is_checked(wrong, fix, model):
    for function in (jiqa.metrics.psnr, psnr.loss, jiqa.load(model).loss):
        with pytest.raises(jiqa.InputError, match=fix):
            function(wrong, ORIGINAL)
    with pytest.raises(jiqa.InputError, match=fix):
        jax.jit(lambda image: psnr.loss(image, wrong))(ORIGINAL)


def test_unclipped_noise_is_no_wrong_range():
    noisy = ORIGINAL / 255 + np.random.default_rng(0).normal(0, 0.2, ORIGINAL.shape)
    assert jiqa.metrics.psnr(noisy, ORIGINAL) == pytest.approx(-20 * math.log10(0.2), abs=0.1)


def test_losses_and_networks_name_their_misuse():
    column = np.arange(4.0)[:, None]
    with pytest.warns(UserWarning, match="no pairs"):
        jiqa.losses.pairwise_hinge(column, column)
    with pytest.warns(UserWarning, match="no pairs"):
        jiqa.losses.listwise_reinforce(jax.random.key(0), column, column)
    with pytest.raises(jiqa.InputError, match=r"from 20 to 80.*0-1"):
        jiqa.losses.anchor_probabilities(np.array([20, 80]), np.linspace(0.1, 0.9, 5))
    with pytest.raises(jiqa.InputError, match="one shape"):
        jiqa.losses.pairwise_hinge(column[:, 0], column)
    with pytest.raises(jiqa.InputError, match="height, width, 3"):
        jiqa.models.Shallow().init(jax.random.key(0), IMAGE.T)


def test_ssims_loss_sees_a_fine_checkerboard():
    original = np.random.default_rng(0).uniform(0.45, 0.55, (512, 512, 1))
    board = 0.2 * (np.indices((512, 512, 1)).sum(axis=0) % 2 - 0.5)
    assert jiqa.load("ssim").loss(original + board, original) > 0.7


def test_the_manual_warns_of_what_the_other_losses_are_blind_to():
    original = np.random.default_rng(0).uniform(0.45, 0.55, (384, 384, 1))
    board = 0.2 * (np.indices((384, 384, 1)).sum(axis=0) % 2 - 0.5)
    assert max(abs(jiqa.load(name).loss(original + board, original)) for name in ("gmsd", "fsim")) < 1e-3
    docs = Path(__file__).parents[2] / "docs"
    assert re.search(r"gmsd.*fsim.*cannot see a one-pixel checkerboard", (docs / "loss.md").read_text())
    assert "Use a no-reference loss only beside a fidelity term" in (docs / "loss.md").read_text()


def test_niqe_names_a_regular_pattern():
    with pytest.raises(jiqa.InputError, match="regular pattern"):
        jiqa.load("niqe")(np.uint8(np.indices((96, 96)).sum(axis=0) % 2 * 255))


@pytest.mark.parametrize(("status", "cause"), [(429, "limiting requests"), (404, "Check the name"), (None, "network")])
def test_a_failed_download_gives_its_true_cause(status, cause):
    answer = OSError("refused")
    answer.response = status and SimpleNamespace(status_code=status)
    error = FileNotFoundError("not in the cache")
    error.__cause__ = answer
    assert cause in why_no_download(error)


def test_a_constant_image_can_be_scored_while_a_function_is_traced():
    scorer = jiqa.load("gmsd")
    assert jax.jit(lambda x: x * scorer(IMAGE, ORIGINAL))(1.0) == pytest.approx(scorer(IMAGE, ORIGINAL))


@hypothesis.given(st.integers(1, 99), st.integers(1, 99))
def test_crops_of_a_small_image_are_those_of_its_mirrored_whole(height, width):
    policy = CropPolicy(9, "tiles", overview=0.3)
    pixels = np.random.default_rng(0).integers(256, size=(height, width, 3), dtype=np.uint8)
    whole = np.pad(pixels, [(0, max(16 - height, 0)), (0, max(16 - width, 0)), (0, 0)], "symmetric")
    windows = [whole[top:, left:][:rows, :columns] for top, left, rows, columns in policy.windows(height, width, 16)]
    expected = [NUMPY_VIEWS.resized(window, (16, 16)) for window in windows]
    np.testing.assert_array_equal(policy.views(pixels, 16), expected)


@pytest.mark.parametrize("shape", [(1, 200_000, 3), (200_000, 1, 3)])
def test_a_thin_image_takes_memory_in_proportion_to_its_pixels(shape):
    pixels = np.zeros(shape, np.uint8)
    tracemalloc.start()
    CropPolicy(9, "tiles", overview=0.3).views(pixels, 224)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10 * pixels.nbytes


def test_a_long_side_is_resized_in_a_loop_to_the_same_values(monkeypatch):
    plane = jax.numpy.asarray(np.random.default_rng(0).random((3, 400), np.float32))
    unrolled = resizing.resize(plane, (8, 40), "bilinear")
    monkeypatch.setattr(resizing, "_TAPS_UNROLLED", 4)
    np.testing.assert_allclose(resizing.resize(plane, (8, 40), "bilinear"), unrolled, atol=1e-6)
