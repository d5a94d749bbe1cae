import json

import numpy as np
import pytest
from scipy.special import softmax

import jiqa
from examples import own_loss, own_training_loop, sixth_method
from jiqa.methods import METHODS

RESNETS = {"rrlriqa", "bspiqa"}


@pytest.mark.parametrize(
    "method", [pytest.param(name, marks=[pytest.mark.slow] * (name in RESNETS)) for name in own_training_loop.METHODS]
)
def test_each_network_and_loss_learn_in_a_loop_of_ones_own(method):
    outputs = own_training_loop.train(method)
    scores = softmax(outputs, axis=-1) @ own_training_loop.ANCHORS if method == "pqr" else outputs[..., 0]
    assert np.corrcoef(scores.ravel(), own_training_loop.QUALITY.ravel())[0, 1] > 0.7


@pytest.mark.parametrize("example", [own_loss, sixth_method], ids=["a loss", "a readout too"])
def test_a_new_method_is_one_file_outside_the_package(example, ratings, tmp_path, jiqa_cli):
    options = f"--config.data={ratings}", "--config.train.steps=150", "--config.policy.crops=4"
    status, _, err = jiqa_cli("train", "--config", example.__file__, "--workdir", tmp_path, *options)
    assert status == 0, err
    assert json.loads(jiqa_cli("eval", "--model", tmp_path, "--data", ratings, "--json")[1])["srocc"] > 0.5
    weights = jiqa.load(tmp_path).details(ratings.parent / "refs/0.png")["weight"]
    assert (np.ptp(weights) > 0) == (example is sixth_method)


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(jiqa.InputError, match=r"its own method 'pqr\.probabilistic'"):
        METHODS.register("pqr.probabilistic", own_loss.Huber)
