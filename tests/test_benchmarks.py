import json
import sys

import jax
import jax.numpy as jnp
import pytest

from benchmarks.__main__ import main
from benchmarks.presets import PAPERS, preset_step
from jiqa.engine.devices import device_mesh
from jiqa.engine.step import pad_groups, sharded
from jiqa.engine.weights import variable_shapes

STAGES = {"rankiqa": "rank", "bspiqa": "finetune"}
FEWER = {"rankiqa": "blocks", "rrlriqa": "episodes", "diqam": "images", "bspiqa": "pairs", "pqr": "batch"}


@pytest.mark.parametrize("paper", PAPERS)
def test_each_methods_step_lowers_for_cuda_with_native_convolutions(paper):
    stage = STAGES.get(paper, "train")
    fewer = {f"{stage}.method.{FEWER[paper]}": "4"}
    step, network, crop, batch = preset_step(f"{paper}:throughput/{stage}", jnp.bfloat16, fewer)
    state, key = jax.eval_shape(step.start, variable_shapes(network, crop)), jax.random.key(0)
    traced = sharded(step, device_mesh(), donate=True).trace(state, pad_groups(batch, 4), key)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.convolution" in text
    assert "inlineable" not in text  # which marks the CPU's forms
    assert "callback" not in text


def test_the_command_writes_rows_and_a_plot_and_names_a_missing_peer(tmp_path, monkeypatch):
    arguments = "episode", "tpu", "--case", "10 lists*", "--rounds", "1", "--json", str(tmp_path / "results.json")
    monkeypatch.setattr("sys.argv", ["benchmarks", *arguments])
    monkeypatch.setitem(sys.modules, "libtpu", None)  # as if it were not installed
    assert main() == 0
    results = json.loads((tmp_path / "results.json").read_text())
    assert [row["peer"] for row in results["rows"]] == ["a JAX loop", "a jitted JAX loop", "a PyTorch loop"]
    assert all({"benchmark", "case", "dtype", "ratio", "compile_seconds"} < set(row) for row in results["rows"])
    assert results["skipped"] == [{"benchmark": "tpu", "peer": "libtpu"}]
    assert (tmp_path / "results.png").read_bytes().startswith(b"\x89PNG")
