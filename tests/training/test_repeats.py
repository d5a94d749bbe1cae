"""Repeats side by side. Neither their placement nor the feed changes a result."""

import json
import logging
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jiqa
from jiqa.cli import main, training_process
from jiqa.experiment.config_files import load_config
from jiqa.experiment.results import Results
from jiqa.support.devices import device_mesh
from jiqa.support.files import lock_in
from jiqa.support.machine import core_count
from jiqa.training.journal import Journal
from jiqa.training.logs import read_metrics
from jiqa.training.placement import plan_waves

pytestmark = pytest.mark.cpu_only

# It has dropout and a best epoch, and its repeats differ in their length, anchors and count of held-out images.
CONFIG = """
def get_config():
    method = {"name": "pqr.probabilistic", "batch": 3, "crops_per_image": 1, "grid": 0, "spacing": "lloyd_max"}
    optimizer = {"name": "sgd", "rate": 3e-3, "schedule": {"kind": "cosine"}}
    return {
        "network": {"name": "shallow", "weights": "random", "crop": 43},
        "policy": {"crops": 4},
        "repeats": 3,
        "split": {"validation": 0.2},
        "stages": ["train"],
        "train": {"method": method, "optimizer": optimizer, "epochs": 2, "keep": "best_epoch", "checkpoint_every": 5},
    }
"""


@pytest.fixture(scope="module")
def command(ratings, tmp_path_factory):
    home = shutil.copytree(ratings.parent, tmp_path_factory.mktemp("repeats") / "data")
    rows = ratings.read_text().splitlines()
    (home / "uneven.csv").write_text("\n".join(row for number, row in enumerate(rows) if number % 7 != 3))
    (home / "config.py").write_text(CONFIG)
    return ["train", "--config", str(home / "config.py"), f"--config.data={home / 'uneven.csv'}"]


@pytest.fixture(scope="module")
def spread(command, tmp_path_factory):
    """A repeat on each of three devices."""
    workdir = tmp_path_factory.mktemp("spread")
    assert main([*command, "--workdir", str(workdir)]) == 0
    return workdir


def predictions(workdir):
    return np.loadtxt(workdir / "predictions.csv", delimiter=",", skiprows=1, usecols=4)


def validation_losses(workdir):
    rows = (row for row in read_metrics(workdir) if "validation_loss" in row)
    return {(row["repeat"], row["step"]): row["validation_loss"] for row in rows}


def assert_same_run(workdir, expected):
    assert np.ptp(predictions(expected)) > 1
    np.testing.assert_allclose(predictions(workdir), predictions(expected), atol=0.01)
    assert validation_losses(workdir) == pytest.approx(validation_losses(expected), abs=1e-3)


def test_repeats_differ_and_each_keeps_its_model(spread, ratings):
    assert len({max(step for own, step in validation_losses(spread) if own == repeat) for repeat in range(3)}) > 1
    rows = [row.split(",") for row in (spread / "predictions.csv").read_text().splitlines() if row.startswith("2,")]
    _, image, _, _, prediction, *_ = rows[0]
    assert jiqa.load(spread / "repeats/2")(ratings.parent / image) == float(prediction)


def compilations(monkeypatch):
    events = []

    class Compilations(logging.Handler):
        def emit(self, record):
            events.extend(record.getMessage().split()[1:2] * record.getMessage().startswith("Compiling"))

    monkeypatch.setattr(logging.getLogger("jax"), "handlers", [Compilations()])
    return events


def test_long_calls_on_the_hosts_feed_give_the_same_and_compile_once_for_each_placement(
    command, spread, tmp_path, monkeypatch, set_profile, jiqa_cli
):
    """There are fewer devices than `parallel_repeats`."""
    monkeypatch.setattr("jiqa.experiment.run.device_mesh", lambda: device_mesh(2))
    set_profile(steps_per_call=4)
    events = compilations(monkeypatch)
    with jax.log_compiles():
        options = ["--config.parallel_repeats=3", "--config.feed=host"]
        status, _, err = jiqa_cli(*command, "--workdir", tmp_path, *options)
    assert (status, "cut on the host" in err, "train (repeats 0, 1)" in err) == (0, True, True), err
    assert events.count("jit(train_steps)") == 2
    assert_same_run(tmp_path, spread)


def test_a_job_array_and_a_resumption_under_another_placement_give_the_same(
    command, spread, tmp_path, monkeypatch, jiqa_cli
):
    """Each job divides its batch among four devices."""
    command = [*command, "--workdir", tmp_path]
    with lock_in(tmp_path, "repeat-0"):  # as another job would hold it
        status, out, err = jiqa_cli(*command, "--repeat", 2)
        assert (status, "Repeat 2 is done" in out, (tmp_path / "results.json").exists()) == (0, True, False), err
        for other in (["--repeat", 0], []):
            assert "in use by another run" in jiqa_cli(*command, *other)[2]

    def save_and_die(journal, catch_up=Journal.catch_up):
        catch_up(journal)
        if journal.done == [5]:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(Journal, "catch_up", save_and_die)
        assert jiqa_cli(*command, "--repeat", 1)[0] == 130
    status, _, err = jiqa_cli(*command, "--config.parallel_repeats=4")
    assert (status, "finished already: 1 of 3" in err) == (0, True), err
    assert "(repeat 1): resuming after step 5" in err
    assert_same_run(tmp_path, spread)
    assert json.loads((tmp_path / "results.json").read_text())["stages"]["train"]["repeat"] == 0


def test_one_at_a_time_gives_the_same_and_only_the_first_compiles(command, spread, tmp_path, monkeypatch, jiqa_cli):
    events = compilations(monkeypatch)
    monkeypatch.setattr(Results, "add", lambda *given, add=Results.add: (add(*given), events.append("a repeat ends")))
    with jax.log_compiles():
        assert jiqa_cli(*command, "--workdir", tmp_path, "--config.parallel_repeats=1")[0] == 0
    assert (events.count("jit(train_steps)"), events[-3:]) == (1, ["a repeat ends"] * 3)
    assert_same_run(tmp_path, spread)


def test_a_repeat_that_does_not_exist_gets_a_message(command, tmp_path, jiqa_cli):
    status, _, err = jiqa_cli(*command, "--workdir", tmp_path / "run", "--repeat", 3)
    assert (status, "from 0 to 2" in err, (tmp_path / "run").exists()) == (2, True, False)


@given(st.integers(1, 25), st.integers(1, 16), st.integers(0, 12))
def test_waves_hold_each_repeat_once_on_all_devices_in_two_placements_at_most(count, devices, parallel):
    waves = list(plan_waves(count, SimpleNamespace(size=devices), parallel))
    members = [range(count)[own] for own, _ in waves]
    assert [number for own in members for number in own] == list(range(count))
    for own, (_, placement) in zip(members, waves, strict=True):
        assert placement.runs * placement.devices_per_run == devices
        assert len(own) <= min(placement.runs, parallel or count)
    assert len({placement.runs for _, placement in waves}) <= 2


@pytest.mark.parametrize(
    ("count", "devices", "expected"),
    [(10, 8, [(8, 1), (2, 4)]), (1, 8, [(1, 8)]), (3, 1, [(1, 1)] * 3), (3, 8, [(4, 2)])],
)
def test_repeats_go_across_devices_first_and_leftovers_divide_their_batch(count, devices, expected):
    waves = plan_waves(count, SimpleNamespace(size=devices))
    assert [(placement.runs, placement.devices_per_run) for _, placement in waves] == expected


@pytest.mark.parametrize(
    ("config", "keys", "cores", "gigabytes", "devices"),
    [
        ("diqam:cpu", {"repeats": 2}, 2, 64, 2),
        ("diqam:cpu", {"repeats": 3}, 2, 64, 1),
        ("diqam:live", {}, 64, 64, 10),
        ("diqam:live", {}, 8, 64, 5),
        ("diqam:live", {}, 64, 8, 2),
        ("diqam:live", {}, 64, 1, 1),
        ("diqam:live", {"parallel_repeats": 1}, 64, 64, 1),
        ("diqam:throughput", {}, 64, 64, 1),
        ("pqr:clive", {}, 64, 64, 1),
    ],
)
def test_a_cpu_is_divided_evenly_among_small_repeats_alone(config, keys, cores, gigabytes, devices, monkeypatch):
    monkeypatch.setattr(training_process, "core_count", lambda: cores)
    monkeypatch.setattr(training_process, "memory_bytes", lambda: gigabytes * 2**30)
    assert training_process.best_cpu_device_count(load_config(config, keys)) == devices


@pytest.mark.skipif(core_count() < 2, reason="it needs two cores")
@pytest.mark.parametrize(("flags", "chosen", "devices"), [([], "", 2), ([], "1", 1), (["--repeat=0"], "", 1)])
def test_the_command_divides_the_cpu_unless_the_user_has_chosen(ratings, tmp_path, flags, chosen, devices):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_NUM_CPU_DEVICES"}
    environment |= {"JAX_NUM_CPU_DEVICES": chosen} if chosen else {}
    keys = [f"--config.data={ratings}", "--config.repeats=2"]
    command = [sys.executable, "-m", "jiqa.train", "--config=diqam:cpu", f"--workdir={tmp_path}", *keys, *flags]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as run:
        line = next((line for line in run.stderr if line.startswith("Devices:")), "")
        run.kill()
    assert line.startswith(f"Devices: {devices} x CPU")
