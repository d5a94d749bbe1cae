import csv
import json
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from PIL import Image

import jiqa
from jiqa.images.policy import CropPolicy
from jiqa.scoring.saved_model import read_model
from tests.samples import encoded, photo, write_files, write_model


@pytest.fixture(scope="module")
def scorer(model):
    return jiqa.load(model)


def test_a_score_is_the_scaled_mean_over_the_policys_crops(model, scorer):
    image = photo(148, 248)
    corners = CropPolicy(4).windows(148, 248, 48)[:, :2]
    assert corners.tolist() == [[50, 100], [25, 14], [0, 128], [77, 42]]  # part of format 1
    crops = np.stack([image[top : top + 48, left : left + 48] for top, left in corners])
    mean = jiqa.models.Shallow().apply(read_model(model).variables, crops).mean()
    assert scorer(image) == pytest.approx((float(mean) + 5) * 10, abs=1e-3)
    assert (scorer.higher_is_better, scorer.score_range, scorer.needs_reference) == (True, (0, 100), False)


@pytest.mark.parametrize(("best", "kept"), [(0.0, 1), (0.5, 2), (0.625, 3)])
def test_a_policy_may_count_only_the_best_crops(scorer, tmp_path, best, kept):
    image, choosy = photo(148, 248), jiqa.load(write_model(tmp_path, best))
    mean = sum(sorted(scorer.details(image)["quality"])[-kept:]) / kept
    assert choosy(image) == pytest.approx(mean, abs=1e-4) != scorer(image)
    assert np.count_nonzero(choosy.details(image)["weight"]) == kept
    assert jax.jit(choosy.loss)(image[None]) == pytest.approx([1 - mean / 100], abs=1e-5)


def test_an_overview_cannot_be_left_out_as_a_worse_crop():
    with pytest.raises(ValueError, match="best must be 1"):
        CropPolicy(4, "tiles", overview=0.3, best=0.5)


def test_every_kind_of_input_gives_one_score_whatever_the_batch(scorer, tmp_path):
    image, other = photo(), photo(number=9)
    (path := tmp_path / "a.png").write_bytes(encoded(image))
    score = scorer(image)
    assert isinstance(score, float)
    assert [scorer(path), scorer(str(path)), scorer(Image.fromarray(image))] == [score] * 3
    assert scorer(image / 255) == pytest.approx(score, abs=1e-3)
    assert scorer([photo(90, 70), path]).tolist() == [scorer(photo(90, 70)), score]
    assert scorer(np.stack([[other, image]] * 3)).tolist() == [[scorer(other), score]] * 3
    assert scorer([]).shape == (0,)


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (photo() * 1.0, "Divide by 255"),
        (photo() / 127.5 - 1, r"\(x \+ 1\) / 2"),
        (photo() * np.nan, "NaN"),
        (photo().astype(int), "got int64"),
        (photo().transpose(2, 0, 1), "channels last"),
        (photo(47, 60), "60x47 is smaller than the 48x48"),
        ("absent.png", "absent.png: no such file"),
    ],
)
def test_bad_input_gets_a_message(scorer, image, message):
    with pytest.raises(jiqa.InputError, match=message):
        scorer(image)


def test_the_loss_is_pure_and_falls_as_the_score_rises(scorer):
    images = np.float32([photo(), photo(number=9)]) / 255
    np.testing.assert_allclose(jax.jit(scorer.loss)(images), 1 - scorer(images) / 100, atol=1e-5)
    gradients = jax.jit(jax.vmap(jax.grad(scorer.loss)))(images)
    assert (scorer(images - 0.005 * np.sign(gradients)) > scorer(images)).all()


def test_the_command_goes_on_past_bad_files(model, scorer, tmp_path, jiqa_cli, monkeypatch):
    good = encoded(photo())
    write_files(
        tmp_path, {"=a.PNG": good, "b.png": good[:500], "deep/c\x1b.png": good, ".hidden.png": good, "n.txt": ""}
    )
    monkeypatch.chdir(tmp_path)
    status, out, err = jiqa_cli("score", ".", "--model", model, "--format", "jsonl")
    first, second, third = map(json.loads, out.splitlines())
    assert (status, first) == (1, {"path": "=a.PNG", "model": str(model), "score": scorer(photo())})
    assert (set(second), third["path"]) == ({"path", "model", "error"}, "deep/c\x1b.png")
    assert "b.png: truncated" in err

    table = list(csv.DictReader(jiqa_cli("score", ".", "--model", model, "--format", "csv")[1].splitlines()))
    assert (table[0]["path"], float(table[0]["score"])) == ("'=a.PNG", first["score"])
    status, out, _ = jiqa_cli("score", "deep", "--model", model, "--model", model)
    assert (status, out.splitlines()[1].split()) == (0, [f"{first['score']:.4f}"] * 2 + ["deep/c\\x1b.png"])
    assert jiqa_cli("score", "absent.png", "--model", model)[0] == 2


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("model.json", lambda old: old.replace(b'"format_version": 2', b'"format_version": 3'), "Upgrade jiqa"),
        ("model.json", lambda old: old.replace(b"first_output", b"other"), "needs the readout 'other'"),
        ("model.json", lambda old: old.replace(b'"options": {}', b'"options": {"x": 1}'), "model.json is damaged"),
        ("model.json", lambda old: old[:50], "model.json is damaged"),
        ("model.json", lambda old: old.replace(b'"crop": 48', b'"crop": 227'), "does not describe the weights"),
        ("model.json", lambda old: old.replace(b'"crop": 48', b'"crop": 1000000'), "damaged.*16384"),
        ("model.json", lambda old: old.replace(b'"crops": 4', b'"crops": 4000000000'), "damaged.*at most"),
        ("model.json", lambda old: old.replace(b'"worst": -5', b'"worst": 5'), "damaged.*from 5.0 to 5.0"),
        ("model.safetensors", lambda old: old[:-4] + b"1234", "model.safetensors is missing, damaged"),
    ],
)
def test_a_damaged_or_newer_model_is_refused(model, tmp_path, file, change, message):
    copy = shutil.copytree(model, tmp_path / "copy")
    (copy / file).write_bytes(change((copy / file).read_bytes()))
    with pytest.raises(jiqa.InputError, match=message):
        jiqa.load(copy)


def test_importing_is_light_and_starts_no_backend():
    check = """
import sys, jiqa, jiqa.cli
assert "jax" not in sys.modules
for name in jiqa.__all__:
    getattr(jiqa, name)
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized()
assert not {"grain", "orbax", "tensorflow_datasets", "torch"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", check], check=True)
