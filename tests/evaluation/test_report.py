"""The pages of `jiqa eval --report` and of a training run, as a browser shows them."""

import json
import shutil

import numpy as np
import pytest
import scipy.stats

from jiqa.datasets.dataset import Example
from jiqa.evaluation.agreement import difference, mean_difference
from jiqa.evaluation.predictions import Predictions
from tests.browser import shown

HOSTILE = '<img src=x onerror=alert(1)>$x^$ & "q"'


def scored(predictions, labels, same_direction=True):
    examples = [Example(str(n), str(n), str(n), label) for n, label in enumerate(labels.tolist())]
    return Predictions(examples, predictions, same_direction)


def test_the_difference_is_paired_and_agrees_with_scipys_bootstrap():
    labels, shared, own = np.random.default_rng(0).normal(size=(3, 150))
    good, slightly_worse = labels + shared, labels + shared + 0.6 * own

    def gap(first, second, labels):
        return scipy.stats.spearmanr(first, labels).statistic - scipy.stats.spearmanr(second, labels).statistic

    samples = good, slightly_worse, labels
    theirs = scipy.stats.bootstrap(samples, gap, n_resamples=500, paired=True, method="percentile", rng=1)
    ours = difference(scored(good, labels), scored(-slightly_worse, labels, same_direction=False))
    assert ours["srocc"] == pytest.approx(gap(*samples))
    np.testing.assert_allclose(ours["interval"], theirs.confidence_interval, atol=0.015)
    assert difference(scored(labels + own / 9, labels), scored(good, labels))["verdict"] == "better"
    assert difference(scored(good, labels), scored(labels + own / 9, labels))["verdict"] == "worse"
    assert difference(scored(good, labels), scored(good[:100], labels[:100])) == {
        "n": 100,
        "srocc": 0,
        "interval": [0, 0],
        "verdict": "undecided",
    }
    assert difference(scored(good, labels), scored(0 * good, labels))["srocc"] is None


def test_repeats_are_ranked_apart_and_a_scene_in_several_counts_once():
    labels, own, other = np.random.default_rng(0).normal(size=(3, 100))
    good, poor = labels + own, labels + 2 * other
    once = difference(scored(good, labels), scored(poor, labels))
    on_other_scales = [(scored(good + shift, labels), scored(poor - shift, labels)) for shift in (0, 50)]
    assert mean_difference(on_other_scales) == once | {"n": 200}
    with_a_tie = mean_difference([on_other_scales[0], (scored(poor, labels), scored(poor, labels))])
    assert with_a_tie["srocc"] == pytest.approx(once["srocc"] / 2)


def test_the_page_compares_models_and_shows_names_as_text(ratings, tmp_path, jiqa_cli):
    table = shutil.copytree(ratings.parent, tmp_path / "data") / ratings.name
    (table.parent / "images/0_0.png").rename(table.parent / "images/<b>0.png")
    (table.parent / "images/1_0.png").write_bytes(b"")
    rows = ratings.read_text().replace("images/0_0.png,refs/0.png,0.0", "images/<b>0.png,refs/0.png,99").splitlines()
    quoted = '"' + HOSTILE.replace('"', '""') + '"'
    table.write_text("\n".join([*rows[:21], *(row.replace("noise", quoted) for row in rows[21:])]))
    models = "--model", "psnr", "--model", "gmsd"
    status, out, _ = jiqa_cli("eval", *models, "--data", table, "--json", "--report", tmp_path / "page.html")
    psnr, gmsd = map(json.loads, out.splitlines())
    assert status == 1
    assert gmsd["against"]["psnr"]["srocc"] == pytest.approx(gmsd["srocc"] - psnr["srocc"])

    page = shown(tmp_path / "page.html")
    assert (page.broken_images, page.images) == (0, 2 * (1 + 12))
    for text in (HOSTILE, f"{psnr['srocc']:.3f}", f"{psnr['srocc'] - gmsd['srocc']:+.3f}", "1 image(s) could not"):
        assert text in page.text
    assert page.text.split("The worst disagreements")[1].split()[:3] == ["images/<b>0.png", "rated", "99,"]
