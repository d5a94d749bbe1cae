"""What keeps a device busy."""

import threading
import time

import jax
import numpy as np
import pytest

from jiqa.training import loop, record
from jiqa.training.checkpoints import Checkpoints
from jiqa.training.feed import Feed
from jiqa.training.logs import read_metrics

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


def test_a_call_takes_many_steps_and_its_length_changes_nothing(train, tmp_path, monkeypatch):
    ends = record_calls(monkeypatch, loop.Loop, "_train", lambda _, call: int(call.span.stop[0]))
    for seconds in (1e6, 0):
        monkeypatch.setattr(loop, "_SECONDS_PER_CALL", seconds)
        assert train(tmp_path / str(seconds))[0] == 0
    assert ends == [1, 2, 40, *range(1, 41)]
    long, short = (tmp_path / name for name in ("1000000.0", "0"))
    assert (long / "model/model.safetensors").read_bytes() == (short / "model/model.safetensors").read_bytes()
    assert [row["loss"] for row in read_metrics(long)] == [row["loss"] for row in read_metrics(short)]


def test_the_rate_counts_every_pause_and_the_wait_for_input(train, tmp_path, monkeypatch):
    """The clock is the test's own: each step takes a second, each batch three, and each save forty."""
    now, next_call, train_call = [0.0], Feed.next_call, loop.Loop._train

    def pass_time(seconds, function):
        return lambda *given, **named: (now.__setitem__(0, now[0] + seconds), function(*given, **named))[1]

    monkeypatch.setattr(Feed, "next_call", pass_time(3, next_call))
    monkeypatch.setattr(loop.Loop, "_train", pass_time(1, lambda *given: jax.block_until_ready(train_call(*given))))
    monkeypatch.setattr(record.RepeatRecord, "note_saved", pass_time(40, record.RepeatRecord.note_saved))
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(loop, "_SECONDS_PER_CALL", 0)
    assert train(tmp_path, "--config.finetune.checkpoint_every=20")[0] == 0
    rates = [(row["input_wait"], row["images_per_second"]) for row in read_metrics(tmp_path)[1:]]
    np.testing.assert_allclose(rates, [(3 / 4, 10 / 4), (3 / 6, 10 / 6)])


def test_saves_fall_due_by_time_and_training_does_not_wait_for_them(train, tmp_path, monkeypatch):
    trained, save, end, saved = threading.Event(), Checkpoints.save, loop.Loop._end, []

    def slow_save(checkpoints, step, content):
        assert trained.wait(60)
        save(checkpoints, step, content)
        saved.append((step, int(content.state.step)))

    monkeypatch.setattr(record, "_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(Checkpoints, "save", slow_save)
    monkeypatch.setattr(loop.Loop, "_end", lambda self: (trained.set(), end(self)))
    assert train(tmp_path)[0] == 0
    assert saved == [(1, 1), (40, 40)]


def test_the_profile_flag_records_a_trace(train, tmp_path):
    status, _, err = train(tmp_path, "--profile")
    assert (status, "A profile of steps 11 to 15" in err) == (0, True)
    [trace] = (tmp_path / "tensorboard/finetune-0").rglob("*.xplane.pb")
    assert b"step_num" in trace.read_bytes()
