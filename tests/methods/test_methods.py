"""What must hold for every method, each trained briefly from its own config."""

import json
import shutil

import jax
import numpy as np
import optax
import pytest

import jiqa
from benchmarks.harness.presets import preset_step
from jiqa.cli import main
from jiqa.experiment.self_check import random_variables
from jiqa.support.devices import device_mesh
from jiqa.training.logs import MetricsLog
from jiqa.training.step import State, sharded
from tests.samples import assert_close, photo

pytestmark = pytest.mark.optimised

SHALLOW = {"network.name": "shallow", "network.crop": 48}
# Each config's stage, the keys of its method, and its other keys.
BRIEF = {
    "rrlriqa": ("train", {"episodes": 3, "length": 4, "gamma": 0.5}, {**SHALLOW, "sources": "", "policy.crops": 4}),
    "diqam": ("train", {"images": 3, "patches": 2, "full_reference": True}, {}),
    "bspiqa": ("finetune", {"pairs": 5}, {**SHALLOW, "policy.crops": 4}),
    "pqr": ("train", {"batch": 10, "map_from": "outputs"}, {**SHALLOW, "train.optimizer.rate": 2e-3}),
}


def overrides(name, table):
    stage, method, others = BRIEF[name]
    length = {"steps": 40, "checkpoint_every": 15, "log_every": 5, "optimizer.schedule.warmup": 2}
    in_stage = length | {f"method.{key}": value for key, value in method.items()}
    keys = {"data": table, **others, **{f"{stage}.{key}": value for key, value in in_stage.items()}}
    return {key: str(value) for key, value in keys.items()}


def train(name, table, workdir, *more):
    keys = [f"--config.{key}={value}" for key, value in overrides(name, table).items()]
    return main(["train", "--config", name, "--workdir", str(workdir), *keys, *more])


@pytest.fixture(scope="module")
def trained(ratings, tmp_path_factory):
    home = tmp_path_factory.mktemp("methods")

    def workdir(name):
        assert (home / name).exists() or train(name, ratings, home / name) == 0
        return home / name

    return workdir


@pytest.mark.parametrize("name", BRIEF)
def test_it_learns_from_dmos_and_its_model_needs_no_options(name, trained, ratings, jiqa_cli):
    workdir, results = trained(name), json.loads((trained(name) / "results.json").read_text())
    assert results["srocc"] > 0.7
    images, reference = [ratings.parent / f"images/0_{level}.png" for level in (0, 3)], ratings.parent / "refs/0.png"
    scorer = jiqa.load(workdir)
    clean, noisy = scorer(images, reference)
    assert clean > noisy
    assert (scorer.higher_is_better, scorer.score_range, scorer.needs_reference) == (True, (0, 100), name == "diqam")

    status, out, _ = jiqa_cli("score", images[0], "--ref", reference, "--model", workdir, "--format", "jsonl")
    assert (status, json.loads(out)["score"]) == (0, clean)
    status, out, _ = jiqa_cli("eval", "--model", workdir, "--data", ratings, "--split", "test", "--json")
    assert (status, json.loads(out)["srocc"]) == (0, results["srocc"])
    loss = jax.jit(scorer.loss)(photo(number=3), photo(number=4))
    assert loss == pytest.approx(1 - scorer(photo(number=3), photo(number=4)) / 100, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        pytest.param(
            "rrlriqa",
            "train.method.objective=regress_vsi train.steps=500 train.optimizer.rate=3e-3",
            marks=pytest.mark.slow,
        ),
        pytest.param("pqr", "train.method.scalar=true train.steps=500", marks=pytest.mark.slow),
        ("diqam", "train.method.weighted=false"),
        ("bspiqa", "finetune.method.rank_weight=0"),
    ],
)
def test_its_baseline_learns_too(name, changes, ratings, tmp_path):
    """A plain regression from random weights takes many steps just to reach its labels' scale."""
    options = [f"--config.{change}" for change in [*changes.split(), f"{BRIEF[name][0]}.checkpoint_every=500"]]
    assert train(name, ratings, tmp_path, *options) == 0
    assert json.loads((tmp_path / "results.json").read_text())["srocc"] > 0.6


@pytest.mark.parametrize("name", BRIEF)
def test_an_interrupted_run_on_mos_ends_as_the_unbroken_one_on_dmos(name, trained, ratings, tmp_path, monkeypatch):
    table = shutil.copytree(ratings.parent, tmp_path / "data") / ratings.name
    _, *rows = (line.split(",") for line in ratings.read_text().splitlines())
    table.write_text("image,reference,mos\n" + "".join(f"{row[0]},{row[1]},{100 - float(row[2])}\n" for row in rows))
    write = MetricsLog.write

    def interrupt(log, step, figures):
        write(log, step, figures)
        if step == 35:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(MetricsLog, "write", interrupt)
        assert train(name, table, tmp_path / "run") == 130
    assert train(name, table, tmp_path / "run") == 0
    weights = "model/model.safetensors"
    assert (tmp_path / "run" / weights).read_bytes() == (trained(name) / weights).read_bytes()
    first, second = (json.loads((run / "results.json").read_text()) for run in (tmp_path / "run", trained(name)))
    assert first["srocc"] == pytest.approx(second["srocc"])


@pytest.mark.parametrize("name", BRIEF)
@pytest.mark.cpu_only
def test_four_devices_give_one_devices_gradient(name):
    preset = preset_step(f"{name}/{BRIEF[name][0]}", "float32", overrides(name, "live"))
    state = State(0, random_variables(preset.step.network, preset.crop), ())
    one, four = (
        sharded(step.gradient, device_mesh(step.layout.devices))(state, batch, preset.task)
        for step, batch in map(preset.on, (1, 4))
    )
    assert optax.tree.norm(one[1]) > 0
    assert_close(four, one)


def test_the_epoch_of_the_lowest_validation_loss_is_kept(trained):
    rows = [json.loads(line) for line in (trained("diqam") / "metrics.jsonl").read_text().splitlines()]
    losses = {row["step"]: row["validation_loss"] for row in rows if "validation_loss" in row}
    assert list(losses) == [8, 16, 24, 32, 40]  # 24 images, 3 a step
    kept = json.loads((trained("diqam") / "results.json").read_text())["stages"]["train"]["step"]
    assert kept == min(losses, key=losses.get)


def test_wadiqam_gives_each_patchs_quality_and_weight(trained):
    details = jiqa.load(trained("diqam")).details(photo(70, 100, 1), photo(70, 100, 2))
    assert details["windows"].tolist() == [[top, left, 32, 32] for top in (0, 32) for left in (0, 32, 64)]
    assert details["weight"].sum() == pytest.approx(1)
    assert details["score"] == pytest.approx(details["quality"] @ details["weight"])


def test_pqr_gives_its_distribution_and_spread(trained, ratings):
    scorer = jiqa.load(trained("pqr"))
    clean, noisy = (scorer.details(ratings.parent / f"images/0_{level}.png") for level in (0, 3))
    np.testing.assert_allclose(clean["anchors"], [10, 30, 50, 70, 90])
    assert clean["distribution"].sum() == pytest.approx(1)
    assert clean["distribution"] @ clean["anchors"] > noisy["distribution"] @ noisy["anchors"]
    assert clean["spread"] ** 2 == pytest.approx(np.cov(clean["anchors"], aweights=clean["distribution"], ddof=0))


@pytest.mark.slow
def test_reduced_reference_needs_no_more_training(trained, ratings, tmp_path):
    options = f"--config.init={trained('diqam')}", "--config.train.steps=0"
    assert train("diqam", ratings, tmp_path, *options, "--config.train.method.reference_components=0") == 0
    full, reduced = jiqa.load(trained("diqam")), jiqa.load(tmp_path)
    weights = (scorer.backend.model.variables["params"] for scorer in (full, reduced))
    jax.tree.map(np.testing.assert_array_equal, *weights)
    assert reduced(photo(), photo(number=1)) == reduced(photo(), photo(number=2))  # only the mean is left of it
    assert full(photo(), photo(number=1)) != full(photo(), photo(number=2))


@pytest.mark.parametrize(
    ("name", "option", "message"),
    [
        ("rrlriqa", "train.method.length=1", "a length of at least 2"),
        ("rrlriqa", "train.method.gamma=2", "gamma: Expected `float` <= 1"),
        ("rrlriqa", "data=PLAIN", "needs references"),
        ("diqam", "data=PLAIN", "needs references"),
        ("diqam", "split.validation=0", "has no validation images"),
        ("diqam", "train.method.reference_components=257", "at most 256"),
        ("diqam", "network.name=resnet18", "must be 'diqam'"),
        ("bspiqa", "data=PLAIN", "Add a 'scene' or 'reference' column"),
        ("bspiqa", "finetune.method.size=60,60", "exactly 48,48"),
        ("pqr", "train.method.anchors=1", "scalar=true"),
    ],
)
def test_mistakes_get_a_message_before_training(name, option, message, ratings, tmp_path, capsys):
    rows = (f"{ratings.parent}/images/{scene}_0.png,{scene}\n" for scene in range(10))
    (plain := tmp_path / "plain.csv").write_text("image,mos\n" + "".join(rows))
    assert train(name, ratings, tmp_path / "run", "--config." + option.replace("PLAIN", str(plain))) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
