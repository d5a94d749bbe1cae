"""The photo models as users meet them: scores, faults, culling, maps, export and their recipe."""

import csv
import io
import json
import re

import jax
import numpy as np
import onnxruntime
import pytest
import skimage.data

import jiqa
from benchmarks.culling import faulty
from jiqa.distortions import camera
from jiqa.evaluation import culling
from jiqa.methods.fitted import ridge
from jiqa.scoring.shipped import read_any
from jiqa.support.faults import FAULTS
from jiqa.support.weights.files import locate
from tests.browser import shown
from tests.samples import encoded, photo, write_files

pytestmark = pytest.mark.optimised

LITE = ("--model", "photo-lite")
HOSTILE = "<img src=x onerror=alert(1)>&.png"


@pytest.fixture(scope="module")
def roll(tmp_path_factory):
    """A clean photograph that no model was trained on, and a copy with each fault, named after it."""
    clean = skimage.data.stereo_motorcycle()[0]
    files = {f"{fault}.png": encoded(faulty(clean, fault, 1, 0)) for fault in FAULTS}
    return write_files(tmp_path_factory.mktemp("roll"), {**files, "none.png": encoded(clean)})


def test_each_fault_is_named_and_costs_points_and_the_worst_comes_first(roll, jiqa_cli):
    status, out, _ = jiqa_cli("score", roll, *LITE, "--why", "--sort", "--format", "csv")
    rows = list(csv.DictReader(io.StringIO(out)))
    scores = [float(row["score"]) for row in rows]
    assert (status, len(rows), scores) == (0, 7, sorted(scores))
    assert [row["path"] for row in rows] == [str(roll / f"{row['fault']}.png") for row in rows]
    assert (rows[-1]["fault"], scores[-1] > scores[-2] + 10) == ("none", True)
    assert all(0.5 < sum(float(row[fault]) for fault in FAULTS) <= 1 for row in rows[:-1])


def test_every_format_and_python_give_the_same_fault(roll, jiqa_cli):
    command = ("score", roll / "noise.png", "--model", "niqe", *LITE, "--why")
    details = jiqa.load("photo-lite").details(roll / "noise.png")
    other, ours = map(json.loads, jiqa_cli(*command, "--format", "jsonl")[1].splitlines())
    assert ("fault" in other, ours["fault"], ours["faults"]) == (False, "noise", details["faults"])
    _header, line = jiqa_cli(*command)[1].splitlines()
    assert line.split()[1:4] == [f"{details['score']:.4f}", "noise", f"{ours['faults']['noise']:.0%}"]


def test_sorting_follows_the_models_direction_and_puts_failures_last(roll, jiqa_cli):
    (roll.parent / "cut.png").write_bytes(encoded(photo())[:99])
    paths = (roll.parent / "cut.png", roll / "none.png", roll / "noise.png")
    status, out, _ = jiqa_cli("score", *paths, "--ref", paths[1], "--model", "gmsd", "--sort", "--format", "jsonl")
    assert (status, [json.loads(line)["path"] for line in out.splitlines()]) == (1, list(map(str, paths[::-1])))


@pytest.mark.parametrize(
    ("options", "message"),
    [(("--model", "niqe", "--why"), "--model photo-lite"), ((*LITE, "--summary", "--sort"), "Leave one out")],
)
def test_options_that_cannot_be_met_are_refused(options, message, roll, jiqa_cli):
    status, out, err = jiqa_cli("score", roll, *options)
    assert (status, out, message in err) == (2, "", True)


def test_the_page_shows_the_worst_first_and_filters_by_fault(roll, tmp_path, jiqa_cli):
    write_files(tmp_path / "more", {HOSTILE: (roll / "blur.png").read_bytes(), "cut.png": encoded(photo())[:99]})
    report = tmp_path / "page.html"
    status, out, _ = jiqa_cli("score", roll, tmp_path / "more", *LITE, "--sort", "--format", "csv", "--report", report)
    names = [row["path"] for row in csv.DictReader(io.StringIO(out))]
    page = shown(report)
    assert (status, page.images, page.broken_images) == (1, 16, 0)
    assert sorted(names, key=page.text.index) == names
    assert "cut.png: " in page.text
    filtered = shown(report, click="label[for=blur]").text
    assert [name for name in names[:-1] if name in filtered] == [
        str(roll / "blur.png"),
        str(tmp_path / "more" / HOSTILE),
    ]


def test_a_page_keeps_to_its_limit_and_replaces_no_other_file(roll, tmp_path, monkeypatch, jiqa_cli):
    monkeypatch.setattr(culling, "MOST_SHOWN", 2)
    report = write_files(tmp_path, {"page.html": "mine"}) / "page.html"
    command = ("score", roll, "--ref", roll / "none.png", "--model", "gmsd", "--sort", "--report", report)
    assert (jiqa_cli(*command)[0], report.read_text()) == (2, "mine")
    report.unlink()
    worst = [line.split()[1] for line in jiqa_cli(*command)[1].splitlines()[:2]]
    assert re.findall("<code>(.*?)</code>", report.read_text()) == worst
    assert "Only the worst 2 are shown" in report.read_text()


def test_the_detail_is_where_the_photograph_is_busiest():
    image = np.full((1500, 2000, 3), 128, np.uint8)
    image[1010:1130, 300:420] = photo(120, 120, 3)
    left, top = culling.pictures_of(image).corner
    assert (abs(left - 288) < 72, abs(top - 998) < 72) == (True, True)


def test_with_no_model_named_a_large_sharp_photograph_beats_its_blurred_copy(tmp_path, jiqa_cli):
    sharp = skimage.data.stereo_motorcycle()[0]
    sharp = np.pad(sharp, ((0, 1000), (0, 1259), (0, 0)), "symmetric")
    files = {"blurred.jpg": faulty(sharp, "blur", 1, 0), "sharp.jpg": sharp}
    write_files(tmp_path, {name: encoded(pixels, "JPEG", quality=95) for name, pixels in files.items()})
    status, out, err = jiqa_cli("score", tmp_path, "--why", "--format", "jsonl")
    rows = [json.loads(line) for line in out.splitlines()]
    assert (status, err, [row["fault"] for row in rows]) == (0, "", ["blur", None])
    assert rows[0]["score"] + 20 < rows[1]["score"] > 60


def test_the_size_of_a_download_is_said_before_it_starts(monkeypatch, caplog):
    said = []
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *_, **__: said.append(caplog.text) or "a/b")
    for cached in ("file", None):
        monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", lambda *_, cached=cached, **__: cached)
        locate("google/siglip-base-patch16-224@main")
    assert ["813 MB" in text for text in said] == [False, True]


def test_the_map_is_worse_where_the_noise_is():
    image = skimage.data.astronaut().copy()
    image[:, 256:] = camera.sensor_noise(image[:, 256:], np.random.default_rng(0), 25)
    left, right = np.array_split(jiqa.load("photo-lite").quality_map(image).quality, 2, axis=1)
    assert left.mean() > right.mean() + 15


def test_the_loss_follows_the_score_and_has_a_finite_gradient():
    scorer = jiqa.load("photo-lite")
    image = skimage.data.coffee()
    step = jax.jit(jax.value_and_grad(scorer.loss))
    loss, gradient = step(image / np.float32(255))
    assert loss == pytest.approx(1 - scorer(image) / 100, abs=0.01)
    assert 0 < np.abs(gradient).max() < np.inf
    assert np.isfinite(step(np.ones(image.shape, np.float32))[1]).all()


@pytest.mark.parametrize("name", ["photo-lite", pytest.param("photo", marks=pytest.mark.slow)])
def test_onnx_runtime_gives_the_scores_at_any_size(name, tmp_path, jiqa_cli):
    status, _, err = jiqa_cli("export", "--model", name, "--out", tmp_path / "model.onnx")
    assert status == 0, err
    session, scorer = onnxruntime.InferenceSession(tmp_path / "model.onnx"), jiqa.load(name)
    large = np.tile(skimage.data.astronaut(), (5, 5, 1))
    for count, height, width in ((2, 130, 330), (1, 2101, 2500)):
        images = np.stack([large[90 * n : 90 * n + height, :width] for n in range(count)])
        np.testing.assert_allclose(session.run(None, {"images": images})[0], scorer(images), rtol=0, atol=0.05)


def test_the_recipe_fits_other_ratings_and_keeps_the_fault_finder(ratings, tmp_path, jiqa_cli):
    options = (f"--config.data={ratings}", "--config.split.most_images=12", "--workdir", tmp_path)
    status, _, err = jiqa_cli("train", "--config", "photo_lite", *options)
    assert status == 0, err
    rows = list(csv.DictReader((tmp_path / "predictions.csv").open()))
    scorer = jiqa.load(tmp_path)
    scores = scorer([ratings.parent / row["image"] for row in rows])
    np.testing.assert_allclose(scores, [float(row["prediction"]) for row in rows], atol=0.01)
    assert json.loads((tmp_path / "results.json").read_text())["srocc"] > 0.7
    finders = [model.variables["params"]["faults"] for model in (scorer.backend.model, read_any("photo-lite"))]
    jax.tree.map(np.testing.assert_array_equal, *finders)


@pytest.mark.parametrize(
    ("config", "change", "message"),
    [
        ("pqr", "network.name=photo_resnet18", "only by --config photo"),
        (
            "photo_lite",
            "network.name=resnet18",
            "must be one of 'photo_siglip', 'photo_transformers', 'photo_mobilenet',",
        ),
        ("pqr", "policy.placement=sheet", "photo models' recipes alone"),
    ],
)
def test_sheets_and_crops_are_not_mixed(config, change, message, ratings, tmp_path, jiqa_cli):
    options = (f"--config.data={ratings}", f"--config.{change}", "--workdir", tmp_path)
    status, _, err = jiqa_cli("train", "--config", config, *options)
    assert (status, message in err) == (2, True), err


def test_too_many_rows_are_refused_before_any_is_decoded_with_advice_that_works(tmp_path, monkeypatch, jiqa_cli):
    """Each scene has several images, so a limit on scenes would change nothing. The files hold no image."""
    monkeypatch.setattr(ridge, "_MOST_IMAGES", 20)
    rows = "".join(f"{number}.png,{number // 10},{number}\n" for number in range(100))
    write_files(tmp_path, {"t.csv": f"image,scene,mos\n{rows}"} | {f"{number}.png": "x" for number in range(100)})
    command = ("train", "--config", "photo_lite", f"--config.data={tmp_path}/t.csv", "--workdir", tmp_path / "run")
    status, _, err = jiqa_cli(*command)
    assert (status, "has 80 training images" in err, ".png" in err) == (2, True, False), err
    err = jiqa_cli(*command, re.search(r"Add (--config\S+)\.", err)[1])[2]
    assert ("training images" in err, "0.png" in err) == (False, True), err
