import ast
import csv
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import spearmanr

import jiqa
from examples import own_loss, own_training_loop, sixth_method

pytestmark = pytest.mark.optimised

EXAMPLES = Path(own_loss.__file__).parent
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
    config = shutil.copy(example.__file__, tmp_path)
    status, _, err = jiqa_cli("train", "--config", config, "--workdir", tmp_path, *options)
    assert status == 0, err
    assert json.loads(jiqa_cli("eval", "--model", tmp_path, "--data", ratings, "--json")[1])["srocc"] > 0.5
    weights = jiqa.load(tmp_path).details(ratings.parent / "refs/0.png")["weight"]
    assert (np.ptp(weights) > 0) == (example is sixth_method)


@pytest.mark.parametrize("name", ["own_loss", "own_network", "sixth_method"])
def test_the_examples_use_public_names_alone(name):
    public = {f"{package.__name__}.{name}" for package in (jiqa, jiqa.parts) for name in package.__all__}
    tree = ast.parse((EXAMPLES / f"{name}.py").read_text())
    used = {ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    used |= {f"{n.module}.{each.name}" for n in ast.walk(tree) if isinstance(n, ast.ImportFrom) for each in n.names}
    used |= {each.name for node in ast.walk(tree) if isinstance(node, ast.Import) for each in node.names}
    assert {name for name in used if name.startswith("jiqa.")} <= public


@pytest.mark.slow
def test_a_short_script_sets_its_own_network_beside_niqe_and_another_tool(real_data, tmp_path):
    script = shutil.copy(EXAMPLES / "own_network.py", tmp_path)
    assert len((EXAMPLES / "own_network.py").read_text().splitlines()) < 40
    folder = real_data / "clive-jpeg"
    sizes = {file.name: file.stat().st_size for file in folder.rglob("*.JPG")}  # a tool that judges by the file's size
    (tmp_path / "file_size.csv").write_text("image,score\n" + "".join(f"{name},{n}\n" for name, n in sizes.items()))
    command = [sys.executable, script, folder / "scores.csv", "file_size.csv"]
    environment = os.environ | {"XLA_FLAGS": "", "JAX_NUM_CPU_DEVICES": "1"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    rows = re.findall(r"^(\S+) & scores.csv & \$2\$ & \$(\S+) \\pm", done.stdout, re.MULTILINE)
    srocc = {name: float(value) for name, value in rows}
    assert list(srocc) == ["small", "niqe", r"file\_size.csv"]
    assert min(srocc["small"], srocc["niqe"]) > 0.2
    predictions = list(csv.DictReader((tmp_path / "runs/small/predictions.csv").read_text().splitlines()))
    splits = [
        [(sizes[Path(r["image"]).name], float(r["label"])) for r in predictions if r["repeat"] == k] for k in "01"
    ]
    assert srocc[r"file\_size.csv"] == pytest.approx(np.median([spearmanr(s).statistic for s in splits]), abs=1e-3)
