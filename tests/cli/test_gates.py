"""What was not compared, in whole or in part, does not pass."""

import pathlib
import re

import jax
import numpy as np
import pytest
import skimage.data
from PIL import Image
from skimage.metrics import structural_similarity

import jiqa
from jiqa.images.policy import CropPolicy
from jiqa.images.references import References
from jiqa.methods.diqam import PatchRegression
from jiqa.scoring.learned import model_scorer
from jiqa.scoring.own import function_scorer
from tests.samples import encoded, photo, random_model, write_files

PNG = encoded(photo(16, 16))


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda names: write_files(tmp_path, {f"{name}.png": PNG for name in names.split()})


@pytest.mark.parametrize(
    ("files", "paths", "missing"),
    [
        ("ref/a ref/b ref/c out/a", "out", {"out b", "out c"}),
        ("ref/a ref/b out/a out/b", "out", set()),
        ("ref/a ref/b out/a", "out/a.png", set()),
        ("ref/a ref/b old/a old/b new/a", "old new", {"new b"}),
        ("ref/a ref/b out/q1/a out/q1/b out/q2/a", "out", {"out/q2 b"}),
        ("ref/a ref/b out/cats/a out/dogs/b", "out", set()),
        ("ref/cats/a ref/dogs/a out/cats/a", "out", {"out dogs/a"}),
        ("ref/cats/a ref/cats/b ref/dogs/a out/cats/a", "out/cats", {"out/cats cats/b"}),
        ("ref/out/a ref/b ref/c out/a out/b", "out", {"out c"}),
    ],
)
def test_a_folder_must_hold_an_encode_of_each_original(files, paths, missing, write, jiqa_cli):
    write(files)
    command = "score", *paths.split(), "--ref", "ref", "--model", "psnr"
    status, _, err = jiqa_cli(*command, "--threshold", "30")
    assert {" ".join(each) for each in re.findall(r"(\S+) has no encode of ref/(\S+)\.png", err)} == missing
    assert status == bool(missing)
    status, _, err = jiqa_cli(*command)
    assert (status, "has no encode" in err) == (0, bool(missing))


def test_files_that_are_passed_over_fail_a_gate(write, jiqa_cli):
    folder = write("ref/a out/a")
    command = "score", "out", "--ref", "ref", "--model", "psnr", "--threshold", "30"
    write_files(folder, {"ref/a.dng": "the raw file of a.png", "out/notes.txt": ""})
    assert jiqa_cli(*command)[0] == 0
    write_files(folder, {"ref/b.exr": "", "out/c.exr": ""})
    status, _, err = jiqa_cli(*command)
    assert (status, "no encode of ref/b.exr" in err, "out/c.exr fails" in err) == (1, True, True)


def test_frames_that_a_model_has_not_seen_fail_a_gate(tmp_path, model, jiqa_cli):
    frames = encoded(photo(), save_all=True, append_images=[Image.fromarray(255 - photo())])
    write_files(tmp_path, {"still.png": encoded(photo()), "moving.png": frames})
    gate = "--model", model, "--threshold", "0"
    assert jiqa_cli("score", tmp_path / "still.png", *gate)[0] == 0
    status, _, err = jiqa_cli("score", tmp_path / "moving.png", *gate)
    assert (status, "a part was not scored: pages and frames" in err) == (1, True)


def test_references_without_a_model_get_the_default_metrics(write, model, jiqa_cli):
    write("ref/a out/a")
    status, out, _ = jiqa_cli("score", "out", "--ref", "ref")
    assert (status, out.split()) == (0, ["psnr", "ssim", "path", "inf", "1.0000", "out/a.png"])
    for models in ([], ["--model", model]):
        status, out, err = jiqa_cli("score", "out", "--ref", "ref", "--threshold", "0.9", *models)
        assert (status, out, "--model" in err) == (2, "", True)


def test_several_models_are_named_as_they_were_given(write, jiqa_cli):
    write_files(write("ref/a"), {"out/a.png": encoded(photo(16, 16, 9))})
    models = "--model", "ssim", "--model", "ssim:luma=true"
    _, out, err = jiqa_cli(
        "score", "out", "--ref", "ref", *models, "--threshold", "-1", "--threshold", "1", "--map", "m"
    )
    header, line = out.splitlines()
    assert header == "     ssim  ssim:luma=true  path"
    assert line.index("out/a.png") == header.index("path")
    assert "ssim:luma=true gives" in err
    assert {file.name for file in pathlib.Path("m").iterdir()} == {"a.png.ssim.png", "a.png.ssim_luma_true.png"}


def test_matching_namesakes_takes_work_in_proportion_to_their_count(write, monkeypatch):
    hashed = []
    plain_hash = pathlib.PurePath.__hash__
    monkeypatch.setattr(pathlib.PurePath, "__hash__", lambda path: hashed.append(1) or plain_hash(path))
    folder = write(" ".join(f"ref/{number}/image" for number in range(300)))
    references = References(folder / "ref")
    images = [folder / f"out/{number}/image.png" for number in range(300)]
    pairs = [(image, references.of(image, folder / "out")) for image in images]
    assert [reference.parent.name for _, reference in pairs] == [str(number) for number in range(300)]
    assert references.without_encode(folder / "out", pairs) == {}
    assert len(hashed) < 30 * 300


def test_ssim_sees_a_large_image_at_full_size():
    original = skimage.data.camera()
    image = original[::2, ::2].repeat(2, axis=0).repeat(2, axis=1)
    expected = structural_similarity(image, original, gaussian_weights=True, use_sample_covariance=False)
    scorer = jiqa.load("ssim")
    values = [scorer(image, original), jiqa.metrics.ssim(image, original), 1 - scorer.loss(image, original)]
    assert [*values, jiqa.metrics.ssim_map(image, original).mean()] == pytest.approx([expected] * 4, abs=2e-5)
    assert scorer.quality_map(image, original).quality.shape == original.shape


def learned_loss():
    return model_scorer(
        "own", random_model(PatchRegression(full_reference=True, small=True), "diqam", 32, CropPolicy(1))
    ).loss


def lpips_loss():
    module = jiqa.models.LPIPS()
    shapes = jax.eval_shape(module.init, jax.random.key(0), *np.zeros((2, 32, 32, 3), np.uint8))
    variables = jax.tree.map(lambda each: np.full(each.shape, 0.01, each.dtype), shapes)
    return lambda images, references: module.apply(variables, images, references)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jiqa.metrics.ssim,
        lambda: lambda *pair: jiqa.metrics.psnr_map(*pair).mean(axis=(1, 2)),
        lambda: function_scorer("own", lambda x, y: abs(x - y).mean(), False, True, {}).loss,
        learned_loss,
        lpips_loss,
    ],
    ids=["function", "map", "own", "learned", "lpips"],
)
def test_a_traced_reference_on_another_scale_gives_nan(make):
    original = np.float32(photo(32, 32, 17) / 255)
    original = (original - original.min()) / np.ptp(original)
    references = np.stack([original, original * 255, original * 2 - 1, original])
    images = np.stack([original * 0.9] * 3 + [original * 3 - 1])  # the last is an unclipped prediction
    assert np.isnan(jax.jit(make())(images, references)).tolist() == [False, True, True, False]


def test_that_nan_reaches_the_gradient():
    original = np.float32(photo(16, 16) / 255)
    gradient = jax.jit(jax.grad(jiqa.load("psnr").loss))
    assert np.isfinite(gradient(original / 2, original)).all()
    assert np.isnan(gradient(original / 2, original * 255)).all()
