"""What keeps a device busy."""

import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jiqa.training import feed, journal, loop, programs, stopping
from jiqa.training.checkpoints import Checkpoints
from jiqa.training.logs import read_metrics
from jiqa.training.placement import Placement
from jiqa.training.step import Step
from tests.samples import assert_close

BRIEF = [
    *("train", "--config", "rankiqa", "--config.network.crop=48", "--config.policy.crops=4"),
    *("--config.stages=finetune", "--config.finetune.steps=40", "--config.finetune.method.batch=10"),
    *("--config.finetune.optimizer.schedule.warmup=2", "--config.finetune.log_every=20"),
]


@pytest.fixture
def train(ratings, jiqa_cli):
    return lambda workdir, *more: jiqa_cli(*BRIEF, f"--config.data={ratings}", "--workdir", workdir, *more)


def record_calls(monkeypatch, owner, name, note):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: (calls.append(note(*given)), function(*given))[1])
    return calls


@pytest.mark.parametrize("source", ["device", "host"])
def test_a_call_takes_many_steps_and_its_padding_changes_nothing(source, train, tmp_path, monkeypatch, set_profile):
    options = ["--config.finetune.steps=37", "--config.finetune.checkpoint_every=10", f"--config.feed={source}"]
    options += ["--config.finetune.optimizer.name=sgd", "--config.finetune.optimizer.rate=1e-5"]  # or rounding grows
    set_profile(steps_per_call=1)
    assert train(tmp_path / "short", *options)[0] == 0
    set_profile(steps_per_call=8)
    ends = record_calls(monkeypatch, journal.Journal, "add", lambda _, report: int(report.span.stop[0]))
    assert train(tmp_path / "long", *options)[0] == 0
    assert ends == [5, 10, 15, 20, 25, 30, 32, 37]
    long, short = (
        [[row[name] for row in read_metrics(tmp_path / run)] for name in ("step", "loss", "learning_rate")]
        for run in ("long", "short")
    )
    assert_close(long, short)


@given(st.lists(st.lists(st.integers(1, 40), min_size=1, max_size=5), min_size=1, max_size=4), st.integers(1, 20))
def test_calls_take_each_step_once_and_repeats_reach_their_pauses_together(stretches, length):
    pauses = [np.cumsum(own) for own in stretches]
    calls = list(feed.spans(np.zeros(len(pauses), int), pauses, length))
    reached = []
    for run, own in enumerate(pauses):
        assert [step for call in calls for step in call.steps(run)] == list(range(1, own[-1] + 1))
        assert max(len(call.steps(run)) for call in calls) <= length
        reached.append([n for n, call in enumerate(calls) if run in call.moving() and call.stop[run] in own])
        assert len(reached[-1]) == len(own)
    assert all(own == max(reached, key=len)[: len(own)] for own in reached)


@pytest.mark.parametrize(
    ("stretches", "longest", "length"), [([115] * 9, 256, 115), ([1000], 13, 10), ([9, 12], 6, 3), ([50], 0, 1)]
)
def test_the_length_of_a_call_wastes_few_steps(stretches, longest, length):
    assert programs.call_length(np.array(stretches), longest, overhead=0.02) == length


@pytest.fixture
def slow_device(monkeypatch, set_profile):
    """Each step waits on the device for `gate(step)`. `ended` is the last that has got past it."""
    monkeypatch.setattr("jiqa.experiment.run.device_mesh", lambda: jax.sharding.Mesh(jax.devices()[:2], ("data",)))
    set_profile(steps_per_call=1)
    device = type("Device", (), {"gate": lambda step: None, "ended": 0})

    def work(step):
        device.gate(int(step) + 1)
        device.ended = max(device.ended, int(step) + 1)
        return np.zeros((), np.float32)

    def slow_step(self, state, batch, task, step=Step.__call__):
        delay = jax.pure_callback(work, jax.ShapeDtypeStruct((), jnp.float32), state.step)
        state, metrics = step(self, state, batch, task)
        return state, metrics | {"loss": metrics["loss"] + delay}

    monkeypatch.setattr(Step, "__call__", slow_step)
    return device


@pytest.mark.cpu_only
@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="later JAX waits for any program that has a callback")
def test_planning_logging_and_saving_happen_while_the_device_works(slow_device, train, tmp_path, monkeypatch):
    """Step 21 cannot end until step 22 is planned, and step 20 is validated, logged and on the disk."""
    planned = record_calls(monkeypatch, feed, "local_steps", lambda _, __, span: int(span.stop[0]))
    seen = []

    def is_all_done():
        rows = [row for row in read_metrics(tmp_path) if row["step"] == 20 and "validation_loss" in row]
        return 22 in planned and bool(rows) and (tmp_path / "checkpoints/finetune-0/20").exists()

    def gate(step):
        deadline = time.monotonic() + 60
        while step == 21 and not is_all_done() and time.monotonic() < deadline:
            time.sleep(0.01)
        seen.extend([is_all_done()] * (step == 21))

    slow_device.gate = gate
    every = [f"--config.finetune.{name}_every=20" for name in ("checkpoint", "validate")]
    assert train(tmp_path, *every, "--config.split.validation=0.2")[0] == 0
    assert set(seen) == {True}


@pytest.mark.cpu_only
def test_a_stop_waits_for_two_calls_at_most(slow_device, train, tmp_path):
    asked = threading.Lock()
    slow_device.gate = lambda step: step == 7 and asked.acquire(blocking=False) and stopping.request(15)
    status, _, err = train(tmp_path)
    assert (status, slow_device.ended in {7, 8}, f"saved step {slow_device.ended}" in err) == (143, True, True), err


def test_the_rate_counts_every_pause_and_the_wait_for_input(train, tmp_path, monkeypatch, set_profile):
    """The clock is the test's own: each step takes a second, each batch three, and each save forty."""
    now = [0.0]
    set_profile(steps_per_call=1)

    def pass_time(seconds, function):
        return lambda *given: (now.__setitem__(0, now[0] + seconds), function(*given))[1]

    def slow_feed(*given, calls=loop.feed):
        yield from map(pass_time(3, lambda call: call), calls(*given))

    monkeypatch.setattr(loop, "feed", slow_feed)
    monkeypatch.setattr(journal.Journal, "add", pass_time(1, journal.Journal.add))
    monkeypatch.setattr(journal.Journal, "devices_are_idle", lambda _: True)
    monkeypatch.setattr(Placement, "snapshot", pass_time(40, Placement.snapshot))
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    every = ["--config.finetune.checkpoint_every=25", "--config.finetune.log_every=10"]
    assert train(tmp_path, *every)[0] == 0
    rates = {row["step"]: (row["input_wait"], row["images_per_second"]) for row in read_metrics(tmp_path)}
    np.testing.assert_allclose([rates[20], rates[25]], [(3 / 4, 10 / 4), (3 / 12, 10 / 12)])


def test_saves_fall_due_by_time_and_training_does_not_wait_for_them(train, tmp_path, monkeypatch):
    trained, save, end, saved = threading.Event(), Checkpoints.save, journal.Journal.end, []

    def slow_save(checkpoints, step, content):
        assert trained.wait(60)
        save(checkpoints, step, content)
        saved.append((step, int(content.state.step)))

    monkeypatch.setattr(journal, "_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(Checkpoints, "save", slow_save)
    monkeypatch.setattr(journal.Journal, "end", lambda *given: (trained.set(), end(*given)))
    assert train(tmp_path)[0] == 0
    assert saved == [(8, 8), (40, 40)]


def test_the_profile_flag_records_a_trace(train, tmp_path):
    status, _, err = train(tmp_path, "--profile")
    assert (status, "A profile of steps 9 to 16" in err) == (0, True)
    [trace] = (tmp_path / "tensorboard/finetune-0").rglob("*.xplane.pb")
    assert b"step_num" in trace.read_bytes()
