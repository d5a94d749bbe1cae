"""Nothing finished is lost, and nothing half-written is taken for whole."""

import contextlib
import multiprocessing
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

from jiqa.cli import main
from jiqa.datasets import teacher
from jiqa.support.parallel import in_a_worker
from jiqa.training import feed, stopping
from jiqa.training.checkpoints import Checkpoints
from jiqa.training.journal import Journal
from jiqa.training.logs import MetricsLog, read_metrics
from jiqa.training.validation import Validation
from tests.samples import photo
from tests.training.test_loop import BRIEF

pytestmark = pytest.mark.optimised


@pytest.fixture(scope="module")
def command(ratings):
    return [*BRIEF, f"--config.data={ratings}", "--config.finetune.checkpoint_every=20"]


@pytest.fixture(scope="module")
def unbroken(command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert main([*command, "--workdir", str(folder)]) == 0
    return folder


def weights(workdir):
    return (workdir / "model/model.safetensors").read_bytes()


def send(number):
    """A signal, and wait until the thread that watches for them has passed it on."""
    signal.raise_signal(number)
    while not stopping._listening[0].signal:
        time.sleep(0.001)


@contextlib.contextmanager
def files_of_at_most(size):
    """Writes fail part-way, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    ("writer", "name", "room", "message"),
    [(Checkpoints, "save", 5000, "step 40 could not be saved"), (MetricsLog, "write", 500, "metrics.jsonl: File too")],
)
def test_a_full_disk_costs_only_the_steps_since_the_last_checkpoint(
    writer, name, room, message, command, unbroken, tmp_path, monkeypatch, jiqa_cli
):
    write = getattr(writer, name)

    def cramped(self, step, content):
        with files_of_at_most(room) if step == 40 else contextlib.nullcontext():
            write(self, step, content)

    with monkeypatch.context() as patched:
        patched.setattr(writer, name, cramped)
        status, _, err = jiqa_cli(*command, "--workdir", tmp_path)
    assert (status, message in err, "Traceback" in err) == (2, True, False), err
    assert "resuming after step 20" in jiqa_cli(*command, "--workdir", tmp_path)[2]
    assert weights(tmp_path) == weights(unbroken)


def test_a_full_disk_shows_a_process_no_traceback(command, tmp_path):
    """Other threads write to the true stderr, and some do so only as the process ends."""
    script = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (20000, 20000)); import jiqa.cli; exit(jiqa.cli.main())"
    arguments = [*command, "--config.finetune.steps=1", "--workdir", tmp_path]
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "XDG_CACHE_HOME": str(tmp_path / "cache")}
    done = subprocess.run([sys.executable, "-c", script, *arguments], env=environment, capture_output=True, text=True)
    assert (done.returncode, "could not be saved" in done.stderr, "Traceback" in done.stderr) == (2, True, False), (
        done.stderr
    )


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_the_step_at_hand(number, command, unbroken, tmp_path, monkeypatch, jiqa_cli):
    handler = signal.getsignal(number)
    with monkeypatch.context() as patched:
        patched.setattr(Journal, "save_what_is_due", lambda journal, *_: journal.done == [6] and send(number))
        status, _, err = jiqa_cli(*command, "--workdir", tmp_path)
    assert (status, "saved step 13" in err, signal.getsignal(number)) == (128 + number, True, handler)
    assert "resuming after step 13" in jiqa_cli(*command, "--workdir", tmp_path)[2]
    assert weights(tmp_path) == weights(unbroken)


@pytest.mark.parametrize("step", [16, 40])
def test_a_signal_cuts_a_validation_short_and_the_next_command_makes_it_up(
    step, command, tmp_path, monkeypatch, set_profile, jiqa_cli
):
    command = [*command, "--config.split.validation=0.2", "--config.finetune.keep=best_epoch"]
    command += ["--config.finetune.method.batch=3"]
    set_profile(validation_chunk_pixels=1, validation_chunks_queued=1)

    def signal_in_it(self, current, *others, run=Validation.run, **named):
        if np.max(current.state.step) == step:
            send(signal.SIGTERM)
        return run(self, current, *others, **named)

    with monkeypatch.context() as patched:
        patched.setattr(Validation, "run", signal_in_it)
        assert jiqa_cli(*command, "--workdir", tmp_path / "stopped")[0] == 143
    last = read_metrics(tmp_path / "stopped")[-1]
    assert (last["step"], "validation_loss" in last) == (step, False)
    for name in ("stopped", "stopped", "whole"):  # the second finds the stage finished
        shutil.rmtree(tmp_path / name / "repeats", ignore_errors=True)
        assert jiqa_cli(*command, "--workdir", tmp_path / name)[0] == 0
    stopped, whole = (
        [(row["step"], row["loss"], row.get("validation_loss")) for row in read_metrics(tmp_path / name)]
        for name in ("stopped", "whole")
    )
    assert (stopped, weights(tmp_path / "stopped")) == (whole, weights(tmp_path / "whole"))


def test_a_signal_ends_a_run_that_has_nothing_to_save_at_once():
    """Even within a long call that does not return to Python, as compiling is."""
    script = """
import ctypes, signal, threading
from jiqa.cli.signals import stopping_on_signals
with stopping_on_signals():
    threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
    ctypes.CDLL(None).sleep(300)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=100).returncode == 130


def test_a_killed_run_ends_as_the_unbroken_one(command, unbroken, tmp_path, jiqa_cli):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(jax.device_count())}
    with subprocess.Popen([sys.executable, "-m", "jiqa", *command, "--workdir", tmp_path], env=environment) as run:
        while not (tmp_path / "checkpoints/finetune-0/20").exists():
            assert run.poll() is None
            time.sleep(0.002)
        run.kill()
    assert "resuming after step 20" in jiqa_cli(*command, "--workdir", tmp_path)[2]
    for file in ("model/model.safetensors", "model/model.json", "predictions.csv"):
        assert (tmp_path / file).read_bytes() == (unbroken / file).read_bytes()
    killed, whole = ([(row["step"], row["loss"]) for row in read_metrics(run)] for run in (tmp_path, unbroken))
    assert killed == whole


def test_a_full_disk_leaves_the_old_model_whole(command, unbroken, tmp_path, jiqa_cli):
    copy = shutil.copytree(unbroken, tmp_path / "copy")
    shutil.rmtree(copy / "repeats")
    with files_of_at_most(20_000):
        status, _, err = jiqa_cli(*command, "--workdir", copy)
    assert (status, "model.safetensors: File too large" in err) == (2, True), err
    assert weights(copy) == weights(unbroken)
    assert sorted(os.listdir(copy / "model")) == ["README.md", "model.json", "model.safetensors"]


def test_a_checkpoint_with_one_changed_number_is_set_aside(command, unbroken, tmp_path, jiqa_cli):
    copy = shutil.copytree(unbroken, tmp_path / "copy")
    shutil.rmtree(copy / "repeats")
    with ocp.StandardCheckpointer() as orbax:
        stored = orbax.restore(newest := copy / "checkpoints/finetune-0/40/default")
        stored["variables"]["params"]["dense_out"]["bias"] += 1
        orbax.save(newest, stored, force=True)
    with (copy / "metrics.jsonl").open("ab") as log:
        log.write(b"\0\0\0\n")
    status, _, err = jiqa_cli(*command, "--workdir", copy)
    assert (status, "checksum does not match" in err, weights(copy)) == (0, True, weights(unbroken))


def test_a_data_worker_that_dies_saves_the_step_at_hand(command, unbroken, tmp_path, monkeypatch, jiqa_cli):
    def dying(programs, repeats, span, local_steps=feed.local_steps):
        if span.start[0] >= 10:
            raise MemoryError
        return local_steps(programs, repeats, span)

    with monkeypatch.context() as patched:
        patched.setattr(feed, "local_steps", dying)
        status, _, err = jiqa_cli(*command, "--workdir", tmp_path, "--config.feed=host")
    assert (status, "stopped, and saved step" in err, "Memory has run out" in err) == (2, True, True), err
    assert "resuming after step 13" in jiqa_cli(*command, "--workdir", tmp_path)[2]  # and on the other feed
    assert weights(tmp_path) == weights(unbroken)


@pytest.mark.parametrize("replaces_an_idle_one", [False, True])
def test_a_worker_process_that_dies_costs_nothing(replaces_an_idle_one, monkeypatch):
    def die_if_a_worker(parent):
        return os.getpid() if os.getpid() == parent else os.kill(os.getpid(), signal.SIGKILL)

    if replaces_an_idle_one:
        monkeypatch.setattr("jiqa.support.parallel.core_count", lambda: 1)  # or another worker would wake the pool
        monkeypatch.setattr("jiqa.support.parallel._IDLE", 0.2)
        in_a_worker(int)
        while multiprocessing.active_children():
            time.sleep(0.1)
    assert in_a_worker(die_if_a_worker, os.getpid()) == os.getpid()
    assert in_a_worker(os.getppid) == os.getpid()


def test_a_damaged_vsi_entry_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    value = teacher.vsi_of_pair(photo(), photo(number=1))
    [entry] = tmp_path.rglob("*.npz")
    whole = entry.read_bytes()
    entry.write_bytes(whole[:4])
    assert (teacher.vsi_of_pair(photo(), photo(number=1)), entry.read_bytes()) == (value, whole)


def test_a_damaged_compilation_or_a_home_that_cannot_be_written_changes_nothing(model, ratings, tmp_path):
    def score(home):
        environment = {name: value for name, value in os.environ.items() if name != "XDG_CACHE_HOME"}
        command = [sys.executable, "-m", "jiqa", "score", ratings.parent / "refs/0.png", "--model", model]
        done = subprocess.run(command, env=environment | {"HOME": str(home), "XLA_FLAGS": ""}, capture_output=True)
        return done.returncode, done.stdout, done.stderr

    expected = score(tmp_path)
    entry = max((tmp_path / ".cache/jiqa/compiled").iterdir(), key=lambda file: file.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    assert expected[0] == 0
    assert score(tmp_path) == score(entry) == expected  # no folder can be made in a file, even by root
    assert entry.stat().st_size > 100


@pytest.mark.slow
def test_twenty_kills_at_random_moments_end_in_the_unbroken_runs_weights(ratings, tmp_path):
    """Most of this run's time goes on saving, so that is where most kills fall."""
    options = [f"--config.data={ratings}", "--config.finetune.steps=3000", "--config.finetune.checkpoint_every=1"]
    options += ["--config.stages=rank,finetune", "--config.rank.steps=30", "--config.rank.checkpoint_every=1"]
    options += ["--config.rank.method.held_out_blocks=2", "--config.repeats=3"]

    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}  # a device for each repeat

    def start(name):
        command = [sys.executable, "-m", "jiqa", *BRIEF, *options, "--workdir", tmp_path / name]
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment)

    def saved():
        stages = (tmp_path / "killed").glob("checkpoints/*")
        return sum(max([0, *map(int, filter(str.isdigit, os.listdir(stage)))]) for stage in stages)

    rng, steps = random.Random(0), []
    for kill in range(20):
        before = saved()
        with start("killed") as run:
            while kill % 4 and saved() == before and run.poll() is None:  # every fourth falls while it starts
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.4 if kill % 4 else 6))
            assert run.poll() is None
            run.kill()
        steps.append(saved())
    assert (np.diff(steps) >= 0).all()
    assert [start(name).wait() for name in ("killed", "unbroken")] == [0, 0]
    for repeat in ("", "repeats/1", "repeats/2"):
        assert weights(tmp_path / "killed" / repeat) == weights(tmp_path / "unbroken" / repeat)
