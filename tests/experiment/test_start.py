"""The weights that a run starts from: they have not seen its test images, and do not change under it."""

import json
import shutil
from dataclasses import replace

import flax.linen as nn
import jax
import numpy as np
import pytest
import safetensors.numpy
from flax.traverse_util import flatten_dict

import jiqa
from jiqa.datasets.dataset import TrainingData
from jiqa.experiment.config_files import load_config
from jiqa.experiment.data import read_data
from jiqa.experiment.start import read_start, require_unseen
from jiqa.scoring.saved_model import read_model, save_model
from tests import databases
from tests.samples import brief_config, write_files

CONFIG = brief_config(steps=1)


class Linear(nn.Module):
    outputs: int

    @nn.compact
    def __call__(self, images):
        return nn.Dense(self.outputs)(images.mean(axis=(1, 2)))


OWN = {"network.name": "start_linear"}


@pytest.fixture(scope="module")
def first(ratings, tmp_path_factory):
    """A finished run of a user's own network."""
    jiqa.register_network("start_linear", Linear)
    return jiqa.fit(CONFIG, ratings, tmp_path_factory.mktemp("first"), OWN).workdir


def scenes(workdir, part):
    [splits] = json.loads((workdir / "splits.json").read_text())
    return {name.partition("_")[0] for name in splits["data"][part]}


def check(keys):
    settings, stages = load_config(CONFIG, keys)
    require_unseen(read_start(settings, stages), read_data(settings, stages), settings)


@pytest.mark.parametrize("key", ["init", "network.weights"])
def test_a_model_that_has_seen_the_test_images_is_refused_before_training(key, first, ratings, tmp_path):
    with pytest.raises(jiqa.InputError, match=f"config.{key}: .* was trained on images that this run tests") as error:
        jiqa.fit(CONFIG, ratings, tmp_path / "run", OWN | {key: first / "model", "seed": 1})
    assert not (tmp_path / "run").exists()
    settings, stages = load_config(CONFIG, {"data": ratings, "seed": 1})
    test = read_data(settings, stages).repeats[0]["data"].test
    count = sum(example.name.partition("_")[0] in scenes(first, "train") for example in test)
    assert f"{count} of the 8 test images" in str(error.value)


def test_the_split_that_it_was_trained_with_is_allowed_and_no_other(first, ratings):
    keys = OWN | {"init": first, "data": ratings}
    check(keys)
    for change, message in {
        ("repeats", 4): r"test images of repeat [123]",
        ("test_on", str(ratings)): "32 of the 40 test images",
    }.items():
        with pytest.raises(jiqa.InputError, match=message):
            check(keys | dict([change]))
    with pytest.raises(jiqa.InputError, match="8 of the 8 validation images"):
        check(keys | {"split.validation": 0.2, "report_on": "validation"})


def test_one_seen_image_taints_its_scene(first, ratings, tmp_path):
    settings, stages = load_config(CONFIG, {"data": ratings})
    inputs = read_data(settings, stages)
    seen = TrainingData(image_hashes=(inputs.hashes[inputs.repeats[0]["data"].test[0].image],))
    save_model(replace(read_model(first), training_data=seen), tmp_path)
    with pytest.raises(jiqa.InputError, match="4 of the 8 test images"):
        check(OWN | {"init": tmp_path, "data": ratings})


def test_an_imported_model_is_not_tested_on_its_own_database(first, tmp_path, tfds_home):
    clive = write_files(tmp_path / "clive", databases.small_clive())
    save_model(replace(read_model(first), training_data=TrainingData(("clive",), ("clive",))), tmp_path)
    with pytest.raises(jiqa.InputError, match="clive: it does not record which"):
        check(OWN | {"init": tmp_path, "data": f"clive:{clive}"})


@pytest.mark.parametrize("key", ["init", "network.weights"])
def test_weights_that_are_replaced_between_two_repeats_are_refused(key, first, ratings, tmp_path):
    model = replace(read_model(first), training_data=TrainingData())

    def write(variables):
        if key == "init":
            save_model(replace(model, variables=variables), tmp_path / "start")
        else:
            write_files(tmp_path, {"start": safetensors.numpy.save(flatten_dict(variables, sep="/"))})

    def run(repeat):
        return jiqa.fit(CONFIG, ratings, tmp_path / "run", OWN | {key: tmp_path / "start", "repeats": 2}, repeat=repeat)

    write(model.variables)
    run(0)
    write(jax.tree.map(lambda values: np.nextafter(values, np.float32(9)), model.variables))
    with pytest.raises(jiqa.InputError, match=f"the content of config.{key} has changed"):
        run(1)
    write(model.variables)
    assert len(run(None).results["repeats"]) == 2


def test_own_code_may_be_mended_until_something_is_trained(first, ratings, tmp_path):
    workdir = shutil.copytree(first, tmp_path / "run")
    record = json.loads((workdir / "config.json").read_text())
    assert list(record["code"]) == ["network 'start_linear'"]
    (workdir / "config.json").write_text(json.dumps(record | {"code": {"network 'start_linear'": "other"}}))
    with pytest.raises(jiqa.InputError, match="the code of the network 'start_linear' has changed"):
        jiqa.fit(CONFIG, ratings, workdir, OWN)
    for folder in ("checkpoints", "repeats", "model"):
        shutil.rmtree(workdir / folder)
    assert jiqa.fit(CONFIG, ratings, workdir, OWN).results["n"] == 8


def test_an_override_changes_one_stage_though_the_file_shares_its_optimizer():
    before, after = (load_config("rankiqa", keys).sections for keys in ({}, {"finetune.optimizer.rate": 0.5}))
    assert (after["finetune"].optimizer.rate, after["rank"]) == (0.5, before["rank"])
