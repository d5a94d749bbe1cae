"""Many images to a call of the network."""

import json

import jax
import numpy as np
import pytest

import jiqa
from jiqa.images.policy import CropPolicy
from jiqa.methods.diqam import PatchRegression
from jiqa.scoring import batching
from jiqa.scoring.saved_model import save_model
from tests.samples import encoded, photo, random_model, write_files


@pytest.fixture(scope="module")
def on_a_grid(tmp_path_factory):
    """Its count of crops differs from image to image."""
    folder = tmp_path_factory.mktemp("grid")
    save_model(random_model(PatchRegression(small=True), "diqam", 32, CropPolicy(placement="grid")), folder)
    return folder


@pytest.mark.parametrize("as_on_an_accelerator", [False, True])
def test_a_score_does_not_depend_on_its_neighbours(as_on_an_accelerator, on_a_grid, monkeypatch):
    if as_on_an_accelerator:
        monkeypatch.setattr(batching, "is_cpu", lambda _: False)
        monkeypatch.setattr(batching, "_ACCELERATOR_PIXELS", 3 * 32**2)
        monkeypatch.setattr(batching, "_ACCELERATOR_CHUNKS", 3)
    scorer = jiqa.load(on_a_grid)
    images = [photo(32 * (1 + n % 3), 32 * (1 + n % 5), n) for n in range(7)] + [photo(320, 200)]
    images.insert(3, images[0] / np.float32(255))
    alone = [scorer(image) for image in images]
    assert len(set(alone)) >= 8
    for order in (slice(None), slice(None, None, -1)):
        np.testing.assert_allclose(scorer(images[order]), alone[order], rtol=0, atol=1e-5 * as_on_an_accelerator)


def test_a_thousand_photographs_take_an_accelerator_tens_of_calls(monkeypatch):
    """With the crops of RankIQA's model, the most that any paper's has, on one device."""
    counts = []

    def program(variables, chunks, count):
        counts.append(count)
        return jax.numpy.zeros((len(chunks), len(chunks[0][0]), 1))

    monkeypatch.setattr(batching, "is_cpu", lambda _: False)
    monkeypatch.setattr(batching, "local_mesh", lambda _, mesh=batching.local_mesh: mesh(1))
    monkeypatch.setattr(batching, "call_program", lambda *_: program)
    scale = 224**2 // 28**2  # smaller crops, in calls that are smaller by as much
    monkeypatch.setattr(batching, "_ACCELERATOR_PIXELS", batching._ACCELERATOR_PIXELS // scale)
    queue = batching.BatchedNetwork(None, {}).queue()
    waiting = [queue.add(np.zeros((30, 28, 28, 3), np.uint8)) for _ in range(1000)]
    assert {pending.result().shape for pending in waiting} == {(30, 1)}
    assert (len(counts), sum(counts)) == (59, 938)


def test_bfloat16_is_opt_in_and_moves_a_score_a_little(tmp_path, jiqa_cli):
    write_files(tmp_path, {"a.png": encoded(photo(200, 200))})
    exact, rough = (
        json.loads(jiqa_cli("score", tmp_path, "--model", "fast", "--format", "jsonl", *option)[1])["score"]
        for option in ([], ["--precision", "bfloat16"])
    )
    assert 0 < abs(exact - rough) < 5
