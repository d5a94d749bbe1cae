"""Every paper preset, with its own network and crops, to its end on generated stand-in databases."""

import json

import numpy as np
import pytest
import safetensors.torch

import jiqa
from jiqa.experiment.config_files import load_config
from jiqa.experiment.presets import shipped_presets
from tests import torch_oracles
from tests.databases import prepare_stand_in
from tests.samples import photo

PAPERS = ("rankiqa", "rrlriqa", "diqam", "bspiqa", "pqr")
PRESETS = [f"{name}:{preset}" for name in PAPERS for preset in shipped_presets(name)]
PAPER_PRESETS = [preset for preset in PRESETS if "cpu" not in preset and "throughput" not in preset]
# What a step or a validation takes, cut to a few crops.
FEW = {"blocks": 1, "sources_per_block": 1, "held_out_blocks": 1, "batch": 4, "episodes": 1, "pairs": 1, "map_crops": 8}


@pytest.mark.parametrize("preset", [*PAPERS, *PRESETS])
def test_every_preset_is_valid_and_says_what_it_is(preset):
    about = load_config(preset, {}).settings.about
    assert ("published recipe" in about) == (preset in PAPER_PRESETS)


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weights")
    for name in ("alexnet", "vgg16"):
        safetensors.torch.save_file(torch_oracles.NETWORKS[name](1000).state_dict(), folder / f"{name}.safetensors")
    return {file.stem: file for file in folder.iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize("preset", PAPER_PRESETS)
def test_a_paper_preset_runs_to_its_end(preset, weights, tmp_path, tfds_home, monkeypatch, jiqa_cli):
    settings, sections = load_config(preset, {})
    stages = {name: sections[name] for name in settings.stages}
    for name in {settings.data, settings.sources, *settings.test_on, *(stage.data for stage in stages.values())} - {""}:
        prepare_stand_in(name, tmp_path, monkeypatch)
    keys = {"budget": 1e-5, "repeats": 1, "policy.crops": 2, "policy.stride": 128}
    for name, stage in stages.items():
        keys |= {f"{name}.method.{key}": value for key, value in FEW.items() if hasattr(stage.method, key)}
    if settings.network.name in weights and settings.network.weights != "random":
        keys["network.weights"] = weights[settings.network.name]
    options = [f"--config.{key}={value}" for key, value in keys.items()]
    status, _, err = jiqa_cli("train", "--config", preset, "--workdir", tmp_path / "run", *options)
    assert status == 0, err

    results = json.loads((tmp_path / "run/results.json").read_text())
    assert [row["step"] for row in results["stages"].values()] == [1] * len(stages)
    assert results["n"] == (4 if settings.data and settings.split.test else 0)
    assert [tested["n"] for tested in results["test_on"].values()] == [20] * len(settings.test_on)
    assert np.isfinite(jiqa.load(tmp_path / "run")(photo(228, 228), photo(228, 228, 1)))
