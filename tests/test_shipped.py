"""The shipped models, their networks, and their recipe on other ratings."""

import csv
import json

import jax
import numpy as np
import pytest
import safetensors.torch
import scipy.fft
import skimage.data
import torch
from torch.nn import functional

import jiqa
from benchmarks.torch_networks import normalised, resnet
from benchmarks.torch_shipped import DINOv2Small
from jiqa.data.policy import CropPolicy
from jiqa.distortions import RECIPES
from jiqa.experiment.config_files import load_config
from jiqa.fitting import features
from jiqa.models import two_scale
from jiqa.models.variables import starting_variables, variable_shapes
from jiqa.models.weight_files import locate
from jiqa.scoring import shipped
from jiqa.scoring.catalogue import SHIPPED
from tests.samples import encoded, photo

BACKBONE = load_config("default", {}).settings.network.weights


def features_in_pytorch(images):
    theirs = DINOv2Small(outputs=1)
    missing, _ = theirs.load_state_dict(safetensors.torch.load_file(locate(BACKBONE)), strict=False)
    assert all(name.startswith("own.") for name in missing)
    with torch.no_grad():
        return theirs.features(normalised(torch.tensor(images))).numpy()


def test_the_backbone_gives_pytorchs_features():
    network, images = jiqa.models.DINOv2Small(), photo(56, 84, 11)[None]
    variables = jiqa.models.load_pretrained(network, variable_shapes(network, 56), BACKBONE)
    variables["params"]["dense_out"] = {"kernel": np.zeros((23_040, 1)), "bias": np.zeros(1)}
    _, kept = jax.jit(lambda variables: network.apply(variables, images, mutable="intermediates"))(variables)
    np.testing.assert_allclose(kept["intermediates"]["features"][0], features_in_pytorch(images), atol=2e-4)


@pytest.mark.parametrize(
    ("height", "width", "tops", "lefts"),
    [(500, 500, [13, 263], [13, 263]), (1, 335, [0], [55]), (2160, 340, [158, 698, 1238, 1778], [0, 116])],
)
def test_tiles_lie_in_the_middle_of_their_cells(height, width, tops, lefts):
    policy = CropPolicy(16, "tiles", overview=0.25)
    tiles = [[top, left, 224, 224] for top in tops for left in lefts]
    assert policy.windows(height, width, 224).tolist() == [*tiles, [0, 0, max(height, 224), width]]
    shares = policy.shares(len(tiles) + 1)
    assert shares[-1] / shares.sum() == pytest.approx(0.25)
    assert {view.shape for view in policy.views(np.zeros((height, width, 3), np.uint8), 224)} == {(224, 224, 3)}


@pytest.mark.parametrize(
    ("options", "name", "scores"),
    [
        ((), "default", [19.892, 85.561]),
        (("--model", "fast"), "fast", [3.908, 58.547]),
        (("--model", "photo-v1"), "photo-v1", [21.534, 91.918]),
        (("--model", "photo-lite-v1"), "photo-lite-v1", [14.216, 69.916]),
        (("--model", "photo-v2"), "photo-v2", [26.060, 89.279]),
        (("--model", "photo-lite-v2"), "photo-lite-v2", [19.622, 74.882]),
        (("--model", "photo-lite-v3"), "photo-lite-v3", [27.269, 94.232]),
    ],
)
def test_the_scores_of_a_version_never_change(options, name, scores, tmp_path, jiqa_cli):
    cat = skimage.data.chelsea()
    (tmp_path / "cat.png").write_bytes(encoded(cat))
    (tmp_path / "blurred.png").write_bytes(encoded(RECIPES["waterloo"][0](cat, np.random.default_rng(0), 2)))
    status, out, _ = jiqa_cli("score", tmp_path, *options, "--format", "jsonl")
    rows = [json.loads(line) for line in out.splitlines()]
    assert (status, rows[0]["model"]) == (0, name)
    assert [row["score"] for row in rows] == pytest.approx(scores, abs=0.01)


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_model_is_small(name):
    """Together with the model that it builds on."""
    limit = 6_000_000 if name.startswith("photo-lite") else 5_000_000
    folders = [shipped.FOLDER / part for part in (name, SHIPPED[name].builds_on) if part]
    assert 0 < sum(file.stat().st_size for folder in folders for file in folder.iterdir()) <= limit


def test_fast_is_a_loss_with_a_finite_gradient_even_on_a_flat_image():
    images = np.stack([photo(60, 60), np.full((60, 60, 3), 255, np.uint8)]) / np.float32(255)
    scorer = jiqa.load("fast")
    gradient = jax.jit(jax.grad(lambda images: scorer.loss(images).sum()))(images)
    assert np.isfinite(gradient).all()
    assert np.abs(gradient[0]).max() > 0


def test_the_fast_network_reduces_by_area_and_takes_scipys_spectra():
    image = photo(49, 70) / np.float32(255)
    by_area = image.repeat(3, axis=0).repeat(3, axis=1).reshape(21, 7, 30, 7, 3).mean(axis=(1, 3))
    np.testing.assert_allclose(two_scale._reduced(image[None])[0], by_area, atol=1e-6)
    spectrum = scipy.fft.dctn(image[8:16, 24:32, 0], norm="ortho")
    energy = [np.mean(side[k, :k] ** 2) for side in (spectrum, spectrum.T) for k in range(1, 8)]
    expected = [*np.log(np.add(energy, (0.3 / 255) ** 2)), spectrum[0, 0]]
    np.testing.assert_allclose(two_scale._bands(image[None, ..., 0])[0, 1, 3], expected, atol=2e-3)


def test_the_fast_network_takes_pytorchs_statistics_of_resnet_blocks():
    network, images = jiqa.models.TwoScale(), photo(70, 84, 11)[None]
    file = locate(load_config("fast", {}).settings.network.weights)
    variables = jiqa.models.load_pretrained(network, starting_variables(network, 70, jax.random.key(0), {}, ()), file)
    _, kept = jax.jit(lambda variables: network.apply(variables, images, mutable="intermediates"))(variables)

    theirs, expected = resnet((2, 2, 2, 2), bottleneck=False, outputs=1000).eval().requires_grad_(False), []
    theirs.load_state_dict(safetensors.torch.load_file(file))
    x = functional.avg_pool2d(functional.interpolate(normalised(torch.tensor(images)), scale_factor=3), 7)
    x = functional.max_pool2d(theirs.bn1(theirs.conv1(x)).relu(), 3, 2, 1)
    for block in (theirs.layer1[0], theirs.layer2[0], *theirs.layer3):
        inner = block.bn1(block.conv1(x))
        residual, x = block.bn2(block.conv2(inner.relu())), block(x)
        sizes = [x.mean((2, 3)), *((y.var((2, 3), correction=0) + 1e-8).sqrt() for y in (x, residual))]
        expected += [inner.mean((2, 3)), *((size + 1e-4).sqrt() for size in sizes)]
    np.testing.assert_allclose(kept["intermediates"]["features"][0][:, :2816], torch.cat(expected, 1), atol=1e-3)


def test_a_missing_or_changed_backbone_gets_a_message_and_no_other_model(tmp_path, monkeypatch, jiqa_cli):
    def offline(*_, **__):
        raise ConnectionError

    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    status, out, err = jiqa_cli("score", "photo.jpg")
    assert (status, out, "hf download facebook/dinov2-small" in err) == (2, "", True)
    assert ("--model fast" in err, jiqa.load("fast").smallest_side) == (True, 1)
    (tmp_path / "other").write_bytes(b"other weights")
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *_, **__: tmp_path / "other")
    with pytest.raises(jiqa.InputError, match="not the file that default-v1 was made with"):
        jiqa.load("default-v1")


def test_the_recipe_fits_other_ratings_and_keeps_its_features(ratings, tmp_path, monkeypatch, jiqa_cli):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    keys = {"data": ratings, "network.name": "shallow", "network.weights": "random", "network.crop": 72}
    command = ["train", "--config", "default", *(f"--config.{key}={value}" for key, value in keys.items())]
    status, _, err = jiqa_cli(*command, "--workdir", tmp_path / "run")
    assert status == 0, err
    results = json.loads((tmp_path / "run/results.json").read_text())
    assert (results["srocc"] > 0.5, results["stages"]["fit"]["pairs"]) == (True, 60)
    scorer, rows = jiqa.load(tmp_path / "run"), list(csv.DictReader((tmp_path / "run/predictions.csv").open()))
    scores = scorer([ratings.parent / row["image"] for row in rows])
    np.testing.assert_allclose(scores, [float(row["prediction"]) for row in rows], atol=0.01)
    assert jax.jit(scorer.loss)(photo(30, 150)) == pytest.approx(1 - scorer(photo(30, 150)) / 100, abs=0.005)

    entry, add, made = next(tmp_path.rglob("*.npz")), features.CropQueue.add, []
    whole = entry.read_bytes()
    entry.write_bytes(whole[:300] + bytes([whole[300] ^ 1]) + whole[301:])
    monkeypatch.setattr(features.CropQueue, "add", lambda *given: made.append(1) or add(*given))
    assert jiqa_cli(*command, "--workdir", tmp_path / "again")[0] == 0
    assert made == [1]
    assert jiqa.load(tmp_path / "again")(photo()) == scorer(photo())
