"""Many images to a call of the network."""

import json

import jax
import numpy as np
import pytest

import jiqa
from jiqa.images.policy import CropPolicy
from jiqa.methods.diqam import PatchRegression
from jiqa.scoring import batching
from jiqa.scoring.saved_model import read_model, save_model
from jiqa.support.devices import GPU_PROFILE
from tests.samples import encoded, photo, random_model, write_files


@pytest.fixture(scope="module")
def on_a_grid(tmp_path_factory):
    """Its count of crops differs from image to image."""
    folder = tmp_path_factory.mktemp("grid")
    save_model(random_model(PatchRegression(small=True), "diqam", 32, CropPolicy(placement="grid")), folder)
    return folder


@pytest.mark.parametrize("as_on_an_accelerator", [False, True])
def test_a_score_does_not_depend_on_its_neighbours(as_on_an_accelerator, on_a_grid, set_profile):
    if as_on_an_accelerator:
        set_profile(scoring_chunk_pixels=3 * 32**2, shared_scoring_chunks=3)
    scorer = jiqa.load(on_a_grid)
    images = [photo(32 * (1 + n % 3), 32 * (1 + n % 5), n) for n in range(7)] + [photo(320, 200)]
    images.insert(3, images[0] / np.float32(255))
    alone = [scorer(image) for image in images]
    assert len(set(alone)) >= 8
    for order in (slice(None), slice(None, None, -1)):
        np.testing.assert_allclose(scorer(images[order]), alone[order], rtol=0, atol=1e-5 * as_on_an_accelerator)


def test_a_thousand_photographs_take_an_accelerator_tens_of_batches_of_full_chunks(monkeypatch, set_profile):
    """With the crops of RankIQA's model, the most that any paper's has, on one device."""
    batches, chunks = [], []

    def program(variables, chunk):
        chunks.append(chunk[0].shape)
        return jax.numpy.zeros((len(chunk[0]), 1))

    calls = batching.BatchedNetwork.calls
    monkeypatch.setattr(batching.BatchedNetwork, "calls", lambda *given: batches.append(1) or calls(*given))
    monkeypatch.setattr(batching, "local_mesh", lambda _, mesh=batching.local_mesh: mesh(1))
    monkeypatch.setattr(batching, "chunk_program", lambda *_: program)
    scale = 224**2 // 28**2  # smaller crops, in calls that are smaller by as much
    set_profile(GPU_PROFILE, scoring_chunk_pixels=GPU_PROFILE.scoring_chunk_pixels // scale)
    outputs_of = batching.BatchedNetwork(None, {}).queue()
    waiting = [outputs_of(np.zeros((30, 28, 28, 3), np.uint8)) for _ in range(1000)]
    assert {pending.result().shape for pending in waiting} == {(30, 1)}
    assert (len(batches), len(chunks), set(chunks)) == (59, 942, {(32, 28, 28, 3)})  # 938 would hold all crops


def test_an_accelerators_program_has_no_loop_that_its_host_would_wait_for(on_a_grid, set_profile):
    set_profile(GPU_PROFILE)
    model, mesh = read_model(on_a_grid), batching.local_mesh()
    chunk = (jax.ShapeDtypeStruct((batching.chunk_size(mesh, 32**2), 32, 32, 3), np.uint8),)
    traced = batching.chunk_program(batching.outputs_of, model.network(), mesh).trace(model.variables, chunk)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert ("stablehlo.convolution" in text, "stablehlo.while" in text) == (True, False)


def test_bfloat16_is_opt_in_and_moves_a_score_a_little(tmp_path, jiqa_cli):
    write_files(tmp_path, {"a.png": encoded(photo(200, 200))})
    exact, rough = (
        json.loads(jiqa_cli("score", tmp_path, "--model", "fast", "--format", "jsonl", *option)[1])["score"]
        for option in ([], ["--precision", "bfloat16"])
    )
    assert 0 < abs(exact - rough) < 5
