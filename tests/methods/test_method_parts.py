"""The parts of each method that are its paper's own, against plain NumPy."""

import itertools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jiqa.training
from benchmarks.harness.presets import stage_data
from jiqa import metrics, models
from jiqa.datasets import teacher
from jiqa.datasets.dataset import LabelScale
from jiqa.distortions import RECIPES
from jiqa.methods.bspiqa import ScenePairs
from jiqa.methods.diqam import PatchRegression
from jiqa.methods.pqr import Probabilistic, lloyd_max_levels
from jiqa.methods.rankiqa import Ranking
from jiqa.methods.rrlriqa import Listwise
from jiqa.parts.calibration import cut_in_parts
from jiqa.parts.objective import srocc
from tests.samples import photo, rated, write_sources

KEYS = jax.random.split(jax.random.key(0), 1)
SROCC = jax.jit(srocc)


def test_the_engine_names_no_paper():
    for file in Path(jiqa.training.__file__).parent.glob("*.py"):
        assert not re.findall("rankiqa|rrlriqa|diqam|bspiqa|pqr|brisque|niqe", file.read_text().lower()), file


def test_rewards_are_vsi_of_whole_images_and_are_computed_once(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    data = stage_data(write_sources(tmp_path, [photo()]), 32)
    items = Listwise().sampler(data).items
    assert (len(items.image), items.quality[0]) == (21, 1)
    blurred = RECIPES["waterloo"][0](photo(), np.random.default_rng(0), 3)
    assert (items.distortion[3], items.level[3]) == (0, 3)
    assert items.quality[3] == pytest.approx(metrics.vsi(blurred, photo()))
    np.testing.assert_array_equal(data.store.pixels(items.image[3]), blurred)

    with monkeypatch.context() as patched:
        patched.setattr(teacher, "in_tiles", None)
        np.testing.assert_array_equal(Listwise().sampler(data).items.quality, items.quality)
    next((tmp_path / "cache").rglob("*.npz")).write_text("[0.5")
    np.testing.assert_array_equal(Listwise().sampler(data).items.quality, items.quality)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 5), st.booleans()), min_size=12, max_size=12))
def test_the_devices_srocc_is_scipys_of_the_real_entries(rows):
    first, second, real = np.transpose(rows)
    real = real.astype(bool)
    is_defined = real.any() and np.ptp(first[real]) and np.ptp(second[real])
    expected = scipy.stats.spearmanr(first[real], second[real]).statistic if is_defined else np.nan
    np.testing.assert_allclose(SROCC(first / 7, second / 7, real), expected, atol=1e-6)


def test_ranking_accuracy_of_a_constant_is_chance_and_of_a_noise_meter_is_right(tmp_path):
    method = Ranking(held_out_blocks=4)
    sampler = method.sampler(stage_data(write_sources(tmp_path, [photo(120, 120, n) for n in range(2)]), 64))
    [[crops]] = cut_in_parts(sampler, sampler.fixed_plan().crops)

    def validate(scores):
        metrics = jax.jit(method.objective(None).validate)(scores.reshape(16, 6, 1), {}, None)
        return {name: float(value) for name, value in metrics.items()}

    constant = validate(np.zeros(len(crops)))
    assert constant.pop("validation_loss") == pytest.approx(method.margin)
    assert set(constant.values()) == {0.5}
    smoothness = validate(-np.abs(np.diff(crops * 1.0, axis=1)).mean((1, 2, 3)))
    assert smoothness["ranking_accuracy/noise"] > 0.95
    assert smoothness["ranking_accuracy/blur"] < 0.2


def test_replays_of_a_list_tend_to_the_expected_gradient():
    """Of two images, the better is picked with chance p, and its score is then pushed up by 1 - p."""
    labels, p = {"quality": np.array([[0.9, 0.5]])}, 0.25

    def push(replays):
        def loss(outputs):
            return Listwise(length=2, replays=replays).objective(None).loss(outputs, labels, KEYS)["loss"].sum()

        return -jax.grad(loss)(jnp.log(jnp.array([[[p], [1 - p]]])))[0, 0, 0]

    assert push(1) in (0, pytest.approx(1 - p))
    assert push(20_000) == pytest.approx(p * (1 - p), abs=0.01)


@pytest.mark.parametrize(("fusion", "width"), [("all", 3), ("difference", 1), ("pair", 2)])
def test_fusion_is_the_difference_and_then_the_pair(fusion, width):
    network = models.DIQaM(full_reference=True, fusion=fusion)
    fused = network.apply({}, jnp.array([[5.0]]), jnp.array([[2.0]]), method="fuse")
    assert fused.tolist() == [{3: [3, 5, 2], 1: [3], 2: [5, 2]}[width]]


def test_reduced_reference_projects_on_the_components():
    pca = {"mean": np.array([1.0, 1.0]), "basis": np.array([[0.6], [0.8]])}
    network = models.DIQaM(full_reference=True, fusion="pair")
    fused = network.apply({"pca": pca}, jnp.zeros((1, 2)), jnp.array([[6.0, 1.0]]), method="fuse")
    np.testing.assert_allclose(fused[0, 2:], [1 + 3 * 0.6, 1 + 3 * 0.8], rtol=1e-6)


@pytest.mark.parametrize(("weights", "dead"), [([1e-6, 1e-6], True), ([1e-6, 0.5], False)])
def test_a_dead_weight_head_is_reported(weights, dead):
    objective, outputs = PatchRegression().objective(None), jnp.array([[10.0, 30.0], weights]).T[None]
    figures = objective.loss(outputs, {"quality": np.zeros(1)}, KEYS)
    assert figures["loss"] == pytest.approx([20 if dead else 30], abs=1e-3)
    assert ("has died" in objective.health_warning({"dead_weights": float(figures["dead_weights"][0])})) == dead


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 3)), min_size=1, max_size=12))
def test_bspiqa_forms_every_untied_pair_within_a_scene(rows):
    data = rated([score for _, score in rows], [scene for scene, _ in rows])
    pairs = [sorted([str(a), str(b)]) for a, b in ScenePairs().sampler(data).pairs.tolist() if a != b]
    both = itertools.combinations(data.examples, 2)
    expected = [sorted([a.name, b.name]) for a, b in both if a.scene == b.scene and a.score != b.score]
    assert sorted(pairs) == sorted(expected)


def test_bspiqas_loss_is_the_papers():
    rng = np.random.default_rng(0)
    x, score_head, rank_head, labels = rng.normal(size=(2, 5)), rng.normal(size=5), rng.normal(size=(5, 2)), [20, 70.0]
    r = np.exp((x[0] - x[1]) @ rank_head)
    expected = 0.01 * ((x @ score_head - labels) ** 2).sum() - np.log(r[1] / r.sum())
    for order in (slice(None), slice(None, None, -1)):
        outputs = (x[order] @ np.c_[score_head, rank_head])[None]
        loss = ScenePairs().objective(None).loss(outputs, {"quality": np.array([labels[order]]) / 100}, KEYS)
        assert loss["loss"] == pytest.approx([expected], rel=1e-5)


@given(st.integers(0, 10**6), st.integers(2, 10))
def test_each_lloyd_max_level_is_the_mean_of_its_cell(seed, count):
    labels = np.random.default_rng(seed).beta(4, 2, 200)
    levels = np.array(lloyd_max_levels(labels, count))
    nearest = np.abs(labels[:, None] - levels).argmin(axis=1)
    np.testing.assert_allclose([labels[nearest == m].mean() for m in range(count)], levels)


@pytest.mark.parametrize("spacing", ["uniform", "lloyd_max"])
def test_pqrs_map_takes_a_target_back_to_its_score(spacing):
    scores = np.linspace(20, 80, 200)
    objective = Probabilistic(spacing=spacing).objective(rated(scores.tolist()))
    logits = -64 * ((scores[:, None] - 20) / 60 - objective.readout.anchors) ** 2
    back = 100 * LabelScale(*objective.label_range).quality(objective.readout.score(logits))
    assert np.abs(back - scores).mean() / 60 < 0.016  # least squares gets 0.014 on uniform labels


@pytest.mark.parametrize(
    ("sampling", "progress", "total"),
    [("all", 0, 16), ("random", 0.9, 4), ("hard", 0, 4), ("hard", 0.5, 6), ("hard", 0.9, 7)],
)
def test_the_three_ways_to_form_pairs(sampling, progress, total):
    labels = {"level": np.arange(4)[None], "pairs": np.array([[[0, 1], [3, 2]]]), "progress": np.array([progress])}
    scores = jnp.arange(4.0).reshape(1, 4, 1)  # in the wrong order, so pair (i, j) costs 1 + j - i
    assert Ranking(margin=1, sampling=sampling).objective(None).loss(scores, labels, KEYS)["loss"] == total / 4
