"""The shipped models and their names, and the networks whose features are made for a linear fit."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import safetensors.torch
import scipy.fft
import skimage.data
import torch
from torch.nn import functional

import jiqa
from benchmarks.peers.networks import normalised
from jiqa.distortions import RECIPES
from jiqa.experiment.config_files import load_config
from jiqa.images.policy import CropPolicy
from jiqa.methods.fitted import features
from jiqa.models import two_scale
from jiqa.models.variables import starting_variables, variable_shapes
from jiqa.scoring import shipped
from jiqa.scoring.catalogue import SHIPPED, shipped_name
from jiqa.scoring.queue import Queue
from jiqa.scoring.saved_model import read_model, save_model
from jiqa.support.weights.files import locate
from tests.samples import encoded, photo, write_files
from tests.torch_oracles import DINOv2Small, resnet

BACKBONE = load_config("photo", {}).settings.network.weights.split(" + ")[1]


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
        ((), "photo-lite", [27.269, 94.232]),
        (("--model", "photo-lite-v3"), "photo-lite-v3", [27.269, 94.232]),
        (("--model", "photo-v2"), "photo-v2", [26.060, 89.279]),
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


def test_the_package_holds_under_5_mb_of_weights():
    files = [*Path(jiqa.__file__).parent.rglob("*.safetensors"), *shipped.FOLDER.rglob("*.json")]
    assert 2e6 < sum(file.stat().st_size for file in files) < 5e6


@pytest.mark.parametrize("name", ["default", "fast", "photo-lite"])
def test_the_other_names_mean_photo_lite_as_models_and_as_configs(name):
    assert shipped_name(name) == shipped_name(jiqa.load().name) == "photo-lite-v3"
    assert load_config(name, {}) == load_config("photo_lite", {})
    assert load_config(f"{name}:clive", {}) == load_config("photo_lite:clive", {})


@pytest.mark.parametrize(
    ("command", "step"),
    [
        *((f"score a.png --model {name}-v1", "Use photo-lite;") for name in ("default", "fast", "photo-lite")),
        ("score a.png --model photo-lite-v2", "Use photo-lite;"),
        ("export --model photo-v1 --out a.onnx", "Use photo;"),
        *((f"train --config {name}:v1", "Use --config photo_lite:v3") for name in ("default", "fast", "photo_lite")),
        ("train --config photo_lite:v2", "Use --config photo_lite:v3"),
        ("train --config photo:v1", "Use --config photo:v2"),
        ("train --config brisque --config.data=RATINGS --config.init=fast-v1", "Use photo-lite;"),
    ],
)
def test_a_removed_name_gets_its_upgrade_step(command, step, ratings, tmp_path, monkeypatch, jiqa_cli):
    monkeypatch.chdir(write_files(tmp_path, {"a.png": encoded(photo())}))
    status, out, err = jiqa_cli(*command.replace("RATINGS", str(ratings)).split())
    assert (status, out, "was removed" in err, step in err) == (2, "", True, True), err


def test_a_directory_may_have_a_removed_name(model, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(model, tmp_path / "fast-v1").parent)
    assert jiqa.load("fast-v1").smallest_side == 48


@pytest.mark.parametrize("name", SHIPPED)
def test_the_recipes_start_from_the_fault_finder_that_the_models_have(name):
    packed = read_model(shipped.FOLDER / name, complete=lambda model: model.variables)
    jax.tree.map(np.testing.assert_array_equal, packed.variables["params"]["faults"], shipped.read_fault_finder())


def test_packing_gives_the_shipped_files_again(tmp_path, monkeypatch):
    package = shipped.FOLDER
    save_model(shipped.read_any("photo-lite"), tmp_path / "run")
    monkeypatch.setattr(shipped, "FOLDER", tmp_path)
    for name, file in {"photo-lite-v3": "/model.safetensors", shipped.FAULT_FINDER: ".safetensors"}.items():
        shipped.pack(tmp_path / "run", name)
        assert (tmp_path / (name + file)).read_bytes() == (package / (name + file)).read_bytes()


def test_the_two_scale_network_reduces_by_area_and_takes_scipys_spectra():
    image = photo(49, 70) / np.float32(255)
    by_area = image.repeat(3, axis=0).repeat(3, axis=1).reshape(21, 7, 30, 7, 3).mean(axis=(1, 3))
    np.testing.assert_allclose(two_scale._reduced(image[None])[0], by_area, atol=1e-6)
    spectrum = scipy.fft.dctn(image[8:16, 24:32, 0], norm="ortho")
    energy = [np.mean(side[k, :k] ** 2) for side in (spectrum, spectrum.T) for k in range(1, 8)]
    expected = [*np.log(np.add(energy, (0.3 / 255) ** 2)), spectrum[0, 0]]
    np.testing.assert_allclose(two_scale._bands(image[None, ..., 0])[0, 1, 3], expected, atol=2e-3)


def test_the_two_scale_network_takes_pytorchs_statistics_of_resnet_blocks():
    network, images = jiqa.models.TwoScale(), photo(70, 84, 11)[None]
    file = locate("timm/resnet18.a1_in1k")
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
    status, out, err = jiqa_cli("score", "photo.jpg", "--model", "photo")
    assert (status, out, "hf download google/siglip" in err) == (2, "", True)
    assert ("--model photo-lite" in err, jiqa.load().smallest_side) == (True, 1)
    (tmp_path / "other").write_bytes(b"other weights")
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *_, **__: tmp_path / "other")
    with pytest.raises(jiqa.InputError, match="not the file that photo-v2 was made with"):
        jiqa.load("photo-v2")


def test_features_are_kept_and_a_damaged_entry_is_made_again(model, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    saved = read_model(model)
    frozen = features.FrozenFeatures(saved.network(), saved.variables)
    add, made = Queue.add, []
    monkeypatch.setattr(Queue, "add", lambda *given: made.append(1) or add(*given))

    def outputs():
        return frozen.outputs([photo(48, 48)]).result()

    expected = jax.jit(saved.network().apply)(saved.variables, photo(48, 48)[None])
    np.testing.assert_allclose([outputs(), outputs()], [expected] * 2, atol=1e-4)
    assert made == [1]
    entry = next(tmp_path.rglob("*.npz"))
    whole = entry.read_bytes()
    entry.write_bytes(whole[:300] + bytes([whole[300] ^ 1]) + whole[301:])
    np.testing.assert_allclose(outputs(), expected, atol=1e-4)
    assert made == [1, 1]
