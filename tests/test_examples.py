import json
import shutil
import sys

import numpy as np
import pytest
from scipy.special import softmax

import jiqa.methods
from examples import own_training_loop, sixth_method

RESNETS = {"rrlriqa", "bspiqa"}


@pytest.mark.parametrize(
    "method", [pytest.param(name, marks=[pytest.mark.slow] * (name in RESNETS)) for name in own_training_loop.METHODS]
)
def test_each_network_and_loss_learn_in_a_loop_of_ones_own(method):
    outputs = own_training_loop.train(method)
    scores = softmax(outputs, axis=-1) @ own_training_loop.ANCHORS if method == "pqr" else outputs[..., 0]
    assert np.corrcoef(scores.ravel(), own_training_loop.QUALITY.ravel())[0, 1] > 0.7


def test_a_sixth_method_is_one_file(ratings, tmp_path, monkeypatch, jiqa_cli):
    (methods := tmp_path / "methods").mkdir()
    shutil.copy(sixth_method.__file__, methods / "uncertain.py")
    monkeypatch.setattr(jiqa.methods, "__path__", [*jiqa.methods.__path__, str(methods)])
    options = f"--config.data={ratings}", "--config.train.steps=150", "--config.policy.crops=4"
    status, _, err = jiqa_cli("train", "--config", sixth_method.__file__, "--workdir", tmp_path / "run", *options)
    assert status == 0, err
    figures = jiqa_cli("eval", "--model", tmp_path / "run", "--data", ratings, "--json")[1]
    assert json.loads(figures)["srocc"] > 0.5
    assert np.ptp(jiqa.load(tmp_path / "run").details(ratings.parent / "refs/0.png")["weight"]) > 0
    del sys.modules["jiqa.methods.uncertain"]
