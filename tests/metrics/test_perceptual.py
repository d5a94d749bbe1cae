"""LPIPS and DISTS against published values and their authors' packages, and a scorer against its module."""

import csv
import importlib.util
import os
import pickle
from pathlib import Path

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from hypothesis import strategies as st
from PIL import Image

import jiqa
from benchmarks.peers import perceptual as peers
from jiqa.metrics import backbones as networks
from jiqa.models import DISTS, LPIPS
from jiqa.ops.cpu.chunks import in_chunks
from jiqa.scoring import tile_batches
from jiqa.scoring.inputs import read_pair
from tests import torch_oracles
from tests.samples import encoded, photo, write_files

SPELLINGS = {"lpips_alex": "lpips", "lpips_vgg": "lpips:net=vgg", "dists": "dists"}


@pytest.fixture(scope="module", autouse=True)
def _without_torchvision():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(peers.networks, "published", lambda name, outputs: torch_oracles.NETWORKS[name](outputs))
        yield


@pytest.fixture(scope="module")
def backbones(tmp_path_factory):
    if folder := os.environ.get("JIQA_TEST_BACKBONES"):
        return Path(folder)
    return peers.write_random_backbones(tmp_path_factory.mktemp("backbones"))


@pytest.fixture(scope="module")
def load(backbones):
    def scorer(metric, **options):
        file = "alexnet.safetensors" if metric == "lpips_alex" else "vgg16.safetensors"
        return jiqa.load(SPELLINGS[metric], weights=backbones / file, **options)

    return scorer


def pair(height, width, seed=0):
    reference = photo(height, width, seed)
    noise = np.random.default_rng(seed).normal(0, 12, reference.shape)
    return np.uint8(np.clip(reference + noise, 0, 255)), reference


@pytest.mark.skipif("JIQA_TEST_BACKBONES" not in os.environ, reason="JIQA_TEST_BACKBONES names no real weights")
@pytest.mark.parametrize("metric", ["lpips_alex", pytest.param("dists", marks=pytest.mark.slow)])
def test_published_values(metric, load, real_data):
    folder = real_data / "calibration"
    rows = [
        row for row in csv.DictReader((folder / "expected.csv").read_text().splitlines()) if row["metric"] == metric
    ]
    assert len(rows) == 3
    scores = load(metric)([folder / "dist" / row["image"] for row in rows], folder / "ref")
    np.testing.assert_allclose(scores, [float(row["value"]) for row in rows], atol=1e-4, rtol=0)


@pytest.mark.parametrize("metric", SPELLINGS)
def test_values_and_both_gradients_are_the_authors(metric, load, backbones):
    """The second and third pairs are identical and flat, where the authors' LPIPS has no finite gradient."""
    if not importlib.util.find_spec("DISTS_pytorch" if metric == "dists" else "lpips"):
        pytest.skip("its authors' package is not installed")
    scorer = load(metric)
    image, reference = (x / np.float32(255) for x in pair(45, 59))
    image, reference = (np.float32(x + np.random.default_rng(1).normal(0, 1e-3, x.shape)) for x in (image, reference))
    tensors = [torch.tensor(x).permute(2, 0, 1)[None].requires_grad_() for x in (image, reference)]
    theirs = peers.authors(metric, backbones)(*tensors)
    theirs.sum().backward()

    with_gradients = jax.jit(jax.value_and_grad(scorer.loss, (0, 1)))
    value, gradients = with_gradients(image, reference)
    np.testing.assert_allclose([value, scorer(image, reference)], theirs.item(), atol=1e-5, rtol=0)
    for ours, tensor in zip(gradients, tensors, strict=True):
        expected = tensor.grad[0].permute(1, 2, 0).numpy()
        assert np.linalg.norm(ours - expected) < 5e-3 * np.linalg.norm(expected)

    black = np.zeros_like(image)
    for x, y in [(image, image), (black, black), (black + 0.5, black), (black + 1, reference)]:
        value, gradients = with_gradients(x, y)
        assert np.isfinite(gradients).all()
        assert (value < 1e-7) == (x is y)


@pytest.mark.parametrize("metric", ["lpips_alex", pytest.param("lpips_vgg", marks=pytest.mark.slow), "dists"])
def test_tiles_give_the_whole_images_score_and_map(metric, load, set_profile):
    scorer = load(metric)
    image, reference = pair(37, 421)
    if metric == "lpips_vgg":
        image, reference = (x.swapaxes(0, 1) for x in (image, reference))
    mask = np.indices(image.shape[:2]).sum(axis=0) % 300 > 170
    module, variables = scorer.backend.module, scorer.backend.variables

    @jax.jit
    def whole(variables):
        local = module.apply(variables, image, reference, method="map")
        return module.apply(variables, image, reference), module.apply(variables, image, reference, mask), local

    distance, masked, local = map(np.asarray, whole(variables))
    set_profile(alexnet_tile_side=320, vgg16_tile_side=320)
    assert scorer(image, reference) == pytest.approx(distance, rel=2e-5)
    assert scorer(image, reference, mask=mask) == pytest.approx(masked, rel=2e-5)
    assert abs(masked - distance) > 1e-4
    np.testing.assert_allclose(1 - scorer.quality_map(image, reference).quality, local, atol=2e-4)
    assert local.mean() == pytest.approx(distance, rel=0.03)


@hypothesis.given(st.integers(16, 5000), st.sampled_from([320, 768, 1536]))
def test_the_cores_of_tiles_cover_a_side_once(side, longest):
    covered = np.zeros(side, int)
    for tile in networks.feature_tiles((side, 16), longest):
        origin, size, padded, start, end = (field[0] for field in tile)
        covered[origin + start : origin + min(end, size)] += 1
        assert (origin % 16, padded % 64, size <= padded <= longest) == (0, 0, True)
    assert (covered == 1).all()


def test_sides_share_few_padded_sizes():
    padded = {tile.padded[0] for side in range(16, 769) for tile in networks.feature_tiles((side, 16), 768)}
    assert padded == {64, 128, 192, 256, 384, 512, 640, 768}


def test_a_references_features_are_computed_once_and_a_score_is_its_own(load, monkeypatch):
    scorer = load("lpips_alex")
    (a, first), (b, second) = pair(45, 59), pair(45, 59, 1)
    images, references = [a, b, second, first], [first, second, first, second.copy()]
    alone = [scorer(image, reference) for image, reference in zip(images, references, strict=True)]
    calls = []
    real = tile_batches.programs

    def counting(*form):
        programs = real(*form)
        return programs._replace(features=lambda *arguments: calls.append(1) or programs.features(*arguments))

    monkeypatch.setattr(tile_batches, "programs", counting)
    assert scorer(images, references).tolist() == alone

    calls.clear()
    monkeypatch.setattr(tile_batches, "tiles_in_a_call", lambda *_: 1)  # as for large images
    np.testing.assert_allclose(pickle.loads(pickle.dumps(scorer))(images, references), alone, rtol=1e-5)
    assert len(calls) == 2


@pytest.mark.parametrize("is_shared", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_batch_in_chunks_has_each_images_value_and_gradients(is_shared, load, set_profile):
    scorer = load("lpips_alex")
    (a, reference), (b, _) = ([x / np.float32(255) for x in pair(45, 59, seed)] for seed in (0, 1))
    alone = jax.jit(jax.value_and_grad(scorer.loss, (0, 1)))
    values, (of_images, of_references) = jax.tree.map(lambda *x: np.stack(x), alone(a, reference), alone(b, reference))
    set_profile(alexnet_call_pixels=1)

    def total(images, references):
        distances = LPIPS().apply(scorer.backend.variables, images, references)
        return distances.sum(), distances

    references = reference if is_shared else np.stack([reference, reference])[:, None]
    gradients, distances = jax.jit(jax.grad(total, (0, 1), has_aux=True))(np.stack([a, b])[:, None], references)
    np.testing.assert_allclose(distances, values[:, None], atol=1e-6)
    expected = of_images[:, None], of_references.sum(axis=0) if is_shared else of_references[:, None]
    for found, wanted in zip(gradients, expected, strict=True):
        assert np.linalg.norm(found - wanted) < 1e-2 * np.linalg.norm(wanted)


@pytest.mark.parametrize("module", [LPIPS(), DISTS()])
def test_a_module_starts_with_the_shapes_of_its_pretrained_variables(module, backbones):
    own = jax.eval_shape(module.init, jax.random.key(0), *pair(32, 32))
    published = module.pretrained(backbones / f"{module._formula.backbone}.safetensors")
    assert jax.tree.map(jnp.shape, own) == jax.tree.map(jnp.shape, published)


@pytest.mark.parametrize("wanted", [0, 1, (1, 2)])
def test_chunks_change_no_value_and_no_gradient(wanted):
    def function(shared, each):
        return jnp.sin(each["x"] @ shared * each["y"]).sum(axis=1) * each["bytes"]

    def total(call, shared, x, y):
        return call(shared, {"x": x, "y": y, "bytes": np.arange(7, dtype=np.uint8)}) @ np.arange(1.0, 8)

    arrays = [np.float32(np.random.default_rng(0).normal(size=shape)) for shape in [(3, 2), (7, 3), (7, 2)]]
    chunked = jax.value_and_grad(lambda *x: total(lambda *y: in_chunks(function, 3, *y), *x), wanted)(*arrays)
    plain = jax.value_and_grad(lambda *x: total(function, *x), wanted)(*arrays)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4), chunked, plain)


def test_a_mask_leaves_out_distant_damage(load):
    image, reference = pair(37, 421)
    image[:, :300] = reference[:, :300]
    left = np.broadcast_to(np.arange(421) < 100, (37, 421))
    scorer = load("lpips_alex")
    assert scorer(image, reference, mask=left) < 1e-7 < 1e-3 < scorer(image, reference, mask=~left)
    assert [mask.shape for mask in networks.masks(networks.ALEXNET, left[None])][:2] == [(1, 8, 104), (1, 3, 51)]


def test_dists_resizes_only_when_asked(load):
    image, reference = pair(300, 310)
    smaller = [np.asarray(Image.fromarray(x).resize((264, 256), Image.Resampling.BILINEAR)) for x in (image, reference)]
    for scorer, expected in [(load("dists", resize=True), smaller), (load("dists"), [image, reference])]:
        [validated] = scorer.validated(read_pair(image, reference))
        np.testing.assert_array_equal(scorer.backend.prepare(validated)[:2], expected)


def test_the_command_scores_in_bfloat16_when_asked(backbones, tmp_path, jiqa_cli):
    write_files(tmp_path, dict(zip(["a.png", "b.png"], map(encoded, pair(45, 59)), strict=True)))
    model = f"lpips:weights={backbones / 'alexnet.safetensors'}"
    command = ["score", tmp_path / "a.png", "--ref", tmp_path / "b.png", "--model", model, "--format", "csv"]
    full, half = (float(jiqa_cli(*command, "--precision", p)[1].split(",")[-2]) for p in ("float32", "bfloat16"))
    assert 0 < abs(half - full) < 3e-3


def test_what_cannot_be_compared_is_refused(load, backbones):
    scorer = load("lpips_alex")
    with pytest.raises(jiqa.InputError, match="smaller than the 31x31"):
        scorer(*pair(30, 64))
    with pytest.raises(jiqa.InputError, match="shape of the images"):
        scorer.loss(photo(40, 40), photo(40, 41))
    with pytest.raises(jiqa.InputError, match=r"alexnet.safetensors does not hold torchvision's vgg16"):
        jiqa.load("dists", weights=backbones / "alexnet.safetensors")
    with pytest.raises(jiqa.InputError, match="option net"):
        jiqa.load("lpips:net=squeeze")
