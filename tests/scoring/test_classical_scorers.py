import json
import math

import numpy as np
import pytest
from sklearn.svm import SVR

import jiqa
from jiqa.distortions import RECIPES
from jiqa.images.loading import load_image
from jiqa.metrics.niqe import block_features
from tests.samples import encoded, photo, write_files


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_each_metric_states_its_direction_and_needs():
    stated = {name: jiqa.load(name) for name in ("psnr", "ssim", "ms_ssim", "gmsd", "fsim", "vsi", "niqe")}
    assert [name for name, scorer in stated.items() if not scorer.higher_is_better] == ["gmsd", "niqe"]
    assert [name for name, scorer in stated.items() if not scorer.needs_reference] == ["niqe"]
    assert repr(stated["psnr"]) == "<jiqa.Scorer psnr: 0 and up, higher is better>"


def test_references_are_one_file_or_matched_by_relative_name(tmp_path, jiqa_cli):
    black, dark = np.zeros((8, 10, 3), np.uint8), np.full((8, 10, 3), 51, np.uint8)
    images = {name: encoded(black) for name in ("a.png", "deep/a.png", "lone.png", "two.png", "wide.png")}
    references = {
        "A.BMP": encoded(black, "BMP"),
        "deep/a.tif": encoded(dark, "TIFF"),
        "wide.png": encoded(black[:, :9]),
    }
    write_files(tmp_path / "new", images)
    write_files(tmp_path / "old", references | {"two.bmp": b"", "two.gif": b""})
    status, out, _ = jiqa_cli(
        "score", tmp_path / "new", "--model", "psnr", "--ref", tmp_path / "old", "--format", "jsonl"
    )
    same, lone, two, wide, deep = map(strict_json, out.splitlines())
    assert (status, same["score"], deep["score"]) == (1, math.inf, pytest.approx(20 * math.log10(5)))
    assert "has no reference named lone" in lone["error"]
    assert "two.bmp or" in two["error"]
    assert all(size in wide["error"] for size in ("is 10x8", "is 9x8"))

    status, out, _ = jiqa_cli("score", tmp_path / "new", "--model", "psnr", "--ref", tmp_path / "old/deep/a.tif")
    assert (status, out.count("13.9794")) == (0, 5)
    status, _, err = jiqa_cli("score", tmp_path / "new", "--model", "psnr")
    assert (status, "--ref" in err) == (2, True)


def test_floats_of_another_range_get_a_message():
    for wrong in (photo() * 1.0, photo() / 127.5 - 1):
        for pair in ((wrong, photo()), (photo(), wrong)):
            with pytest.raises(jiqa.InputError, match="Float images lie in 0-1"):
                jiqa.load("psnr")(*pair)


def test_an_infinite_psnr_does_not_break_eval(ratings, jiqa_cli):
    table = (
        write_files(ratings.parent, {"more.csv": ratings.read_text() + "\nrefs/0.png,refs/0.png,-5,none"}) / "more.csv"
    )
    status, out, err = jiqa_cli("eval", "--model", "psnr", "--data", table, "--json")
    result = strict_json(out)
    assert (status, result["n"], "1 infinite" in err) == (0, 41, True)
    assert min(result["srocc"], result["plcc"]) > 0.9
    assert (
        strict_json(jiqa_cli("eval", "--model", "gmsd", "--data", table, "--json", "--distortions", "noise")[1])["n"]
        == 40
    )


@pytest.mark.parametrize(
    ("name", "message"),
    [("sim", "Did you mean 'ssim'"), ("brisque", "trained first"), (f"niqe:{__file__}", "not a NIQE model")],
)
def test_a_wrong_name_gets_a_message(name, message):
    with pytest.raises(jiqa.InputError, match=message):
        jiqa.load(name)


def test_niqe_is_fitted_saved_and_orders_distortions(tmp_path, jiqa_cli):
    photos = [photo(288, 288, number) for number in range(0, 40, 2) if number % 8 < 6]
    folder = write_files(tmp_path / "photos", {f"{i}.png": encoded(image) for i, image in enumerate(photos)})
    command = ["train", "--config", "niqe", f"--config.sources={folder}"]
    assert "sharp blocks" in jiqa_cli(*command, "--workdir", tmp_path / "few")[2]
    assert jiqa_cli(*command, "--workdir", tmp_path / "run", "--config.pristine.method.sharpness=0")[0] == 0

    pristine = np.concatenate([block_features(image)[0] for image in photos]).astype(float)
    noisy = RECIPES["waterloo"][1](photos[0], np.random.default_rng(0), 2)
    blocks = np.float64(block_features(noisy)[0])
    d = blocks.mean(axis=0) - pristine.mean(axis=0)
    own = jiqa.load(tmp_path / "run")
    assert own(noisy) == pytest.approx(
        np.sqrt(d @ np.linalg.pinv((np.cov(blocks.T) + np.cov(pristine.T)) / 2) @ d), rel=1e-3
    )
    assert (own.higher_is_better, own.score_range) == (False, (0, math.inf))

    shipped = jiqa.load("niqe")
    assert shipped(photos[0]) < shipped(noisy)
    with pytest.raises(jiqa.InputError, match="without texture"):
        shipped(np.full_like(noisy, 90))


def test_brisque_is_trained_and_saved_like_any_model(ratings, tmp_path, jiqa_cli):
    grid = ["--config.svr.method.costs=4", "--config.svr.method.gammas=0.05"]
    status, _, err = jiqa_cli("train", "--config", "brisque", f"--config.data={ratings}", "--workdir", tmp_path, *grid)
    assert status == 0, err
    assert json.loads((tmp_path / "results.json").read_text())["srocc"] > 0.8

    split = json.loads((tmp_path / "splits.json").read_text())[0]["data"]
    dmos = {line.split(",")[0]: float(line.split(",")[2]) for line in ratings.read_text().splitlines()[1:]}
    train, test = (
        np.array([jiqa.metrics.brisque_features(load_image(ratings.parent / name)) for name in split[part]])
        for part in ("train", "test")
    )
    labels = np.array([dmos[name] for name in split["train"]])

    def scaled(features):
        return 2 * (features - train.min(axis=0)) / np.ptp(train, axis=0) - 1

    svr = SVR(C=4, gamma=0.05, epsilon=0.05).fit(scaled(train), (labels.max() - labels) / np.ptp(labels))
    scores = jiqa.load(tmp_path)([ratings.parent / name for name in split["test"]])
    np.testing.assert_allclose(scores, 100 * svr.predict(scaled(test)), atol=0.3)
