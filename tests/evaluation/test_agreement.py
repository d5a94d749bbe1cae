import json

import numpy as np
import pytest
from scipy import optimize, stats

from jiqa.datasets.dataset import Example
from jiqa.evaluation.agreement import Pooling, agreement, pool
from jiqa.evaluation.logistic import fit_logistic
from jiqa.evaluation.predictions import Predictions


def figures(predictions, labels, scenes=None, distortions=None, same_direction=True, intervals=False, units=None):
    scenes, distortions = scenes or range(len(labels)), distortions or [""] * len(labels)
    examples = [Example("", None, str(s), y, distortion=d) for s, y, d in zip(scenes, labels, distortions, strict=True)]
    return agreement(Predictions(examples, np.array(predictions, float), same_direction, units), intervals=intervals)


def curve(s, b1, b2, b3, b4, b5):
    return b1 * (0.5 - 1 / (1 + np.exp(b2 * (s - b3)))) + b4 * s + b5


def sample(count=200):
    rng = np.random.default_rng(0)
    predictions = rng.normal(30, 6, count).round()
    return predictions, curve(predictions, 60, 0.5, 31, 0.8, 40) + rng.normal(0, 5, count)


def test_figures_match_scipy_with_ties():
    predictions, labels = sample()
    ours = figures(predictions, labels, units=predictions + 20)
    fitted = curve(predictions, *optimize.curve_fit(curve, predictions, labels, [60, 0.5, 31, 0.8, 40])[0])
    assert ours["srocc"] == pytest.approx(stats.spearmanr(predictions, labels).statistic)
    assert ours["krocc"] == pytest.approx(stats.kendalltau(predictions, labels).statistic)
    assert ours["plcc_raw"] == pytest.approx(stats.pearsonr(predictions, labels).statistic)
    assert ours["plcc"] == pytest.approx(stats.pearsonr(fitted, labels).statistic)
    assert ours["rmse"] == pytest.approx(np.sqrt(np.mean((fitted - labels) ** 2)))
    assert ours["rmse_raw"] == pytest.approx(np.sqrt(np.mean((predictions + 20 - labels) ** 2)))


@pytest.mark.parametrize("scale", [1e-6, -1, 1e6])
def test_the_fit_does_not_depend_on_scale_or_direction(scale):
    predictions, labels = sample()
    expected = fit_logistic(predictions, labels)(predictions)
    np.testing.assert_allclose(fit_logistic(scale * predictions, labels)(scale * predictions), expected, atol=0.01)


@pytest.mark.parametrize("seed", range(20))
def test_the_fit_converges_on_nearly_straight_data_and_is_no_worse_than_a_line(seed):
    rng = np.random.default_rng(seed)
    predictions = rng.normal(size=232)
    labels = predictions + rng.normal(size=232)
    line = np.polyval(np.polyfit(predictions, labels, 1), predictions)
    assert np.std(fit_logistic(predictions, labels)(predictions) - labels) <= np.std(line - labels)


@pytest.mark.parametrize("seed", range(20))
def test_the_curve_never_turns_back_and_a_tiny_set_gets_a_note(seed):
    rng = np.random.default_rng(seed)
    predictions = rng.normal(size=10)
    labels = rng.choice([-1, 1]) * (np.tanh(2 * predictions) + rng.normal(0, 0.5, 10))
    steps = np.diff(fit_logistic(predictions, labels)(np.linspace(predictions.min(), predictions.max(), 999)))
    assert (steps * np.corrcoef(predictions, labels)[0, 1]).min() > -1e-9
    assert "only 10 images" in figures(predictions, labels)["notes"][0]


def test_positive_means_agreement():
    predictions, labels = sample()
    right, dmos, wrong = (
        figures(predictions, labels),
        figures(predictions, -labels, same_direction=False),
        figures(-predictions, labels),
    )
    for name in ("srocc", "krocc", "plcc", "plcc_raw"):
        assert right[name] == pytest.approx(dmos[name]) == -wrong[name]
        assert right[name] > 0.7


@pytest.mark.parametrize(
    ("predictions", "labels", "note"),
    [
        ([5] * 4, [1, 2, 3, 4], "predictions are constant"),
        ([1, 2, 3], [2, 2, 2], "human scores are constant"),
        ([1, np.nan, 3], [1, 2, 3], "not numbers"),
        ([1, 2], [1, 2], "at least 3"),
    ],
)
def test_a_correlation_that_does_not_exist_is_reported_so(predictions, labels, note):
    result = json.loads(json.dumps(figures(predictions, labels, intervals=True), allow_nan=False))
    assert (result["srocc"], result["plcc"]) == (None, None)
    assert note in result["notes"][0]


def test_a_failed_fit_and_infinite_scores_are_reported():
    result = figures([1, 2, 4, 8, np.inf], [1, 2, 3, 4, 5], intervals=True)
    assert (result["srocc"], result["logistic"]) == (pytest.approx(1), None)
    assert result["plcc"] == pytest.approx(stats.pearsonr([1, 2, 4, 8, 8], [1, 2, 3, 4, 5]).statistic)
    assert "infinite" in result["notes"][0]
    assert "logistic fit failed" in result["notes"][1]
    json.dumps(result, allow_nan=False)


def test_intervals_resample_scenes_and_not_images():
    rng = np.random.default_rng(0)
    labels = rng.normal(size=100)
    predictions = labels + rng.normal(size=100)
    once = figures(predictions, labels, intervals=True)
    fisher = stats.pearsonr(predictions, labels).confidence_interval()
    assert once["intervals"]["plcc_raw"] == pytest.approx(fisher, abs=0.04)
    copied = figures(np.tile(predictions, 5), np.tile(labels, 5), scenes=[*range(100)] * 5, intervals=True)
    assert copied["intervals"]["plcc_raw"] == pytest.approx(once["intervals"]["plcc_raw"])


def test_each_distortion_has_its_own_figures():
    result = figures([1, 2, 3, 6, 5, 4], range(6), distortions=["blur"] * 3 + ["jpeg"] * 3)["distortions"]
    assert {name: (row["n"], round(row["srocc"])) for name, row in result.items()} == {"blur": (3, 1), "jpeg": (3, -1)}


def test_pooling_keeps_medians_at_the_top():
    template = figures(*sample())
    repeats = [{**template, "srocc": value, "plcc": 1.0, "plcc_raw": value} for value in (0.1, 0.2, 0.9)]
    pooled = pool(repeats, Pooling("mean", logistic=False))
    assert (pooled["srocc"], pooled["plcc"]) == (0.2, 1.0)
    assert (pooled["pooled"]["srocc"], pooled["pooled"]["plcc"]) == pytest.approx((0.4, 0.4))
    assert pool([*repeats, {**template, "srocc": None}], Pooling())["srocc"] is None


def test_tid2013s_published_correlations(real_data):
    labels = np.loadtxt(real_data / "scores/tid2013/mos.txt")
    result = figures(np.loadtxt(real_data / "scores/tid2013/derived/FR_IQA_Scores.txt")[:, 0], labels)
    assert (result["srocc"], result["krocc"], result["plcc"]) == pytest.approx((0.851, 0.667, 0.877), abs=1e-3)  # FSIMc
