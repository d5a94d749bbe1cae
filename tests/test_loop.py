"""What keeps a device busy."""

import json
import logging
import time

import jax
import pytest

from jiqa.engine import loop
from jiqa.engine.devices import device_mesh
from jiqa.engine.feed import Feed

BRIEF = [
    *("train", "--config", "rankiqa", "--config.network.crop=48", "--config.policy.crops=4"),
    *("--config.stages=finetune", "--config.finetune.steps=40", "--config.finetune.method.batch=10"),
    *("--config.finetune.optimizer.schedule.warmup=2", "--config.finetune.log_every=20"),
]


@pytest.fixture
def train(ratings, jiqa_cli):
    return lambda workdir, *more: jiqa_cli(*BRIEF, f"--config.data={ratings}", "--workdir", workdir, *more)


def rows(workdir):
    return [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]


def test_no_step_recompiles_or_waits_for_the_device_between_logs(train, tmp_path, monkeypatch):
    events, sharded = [], loop.sharded

    def recorded(name, function):
        return lambda *arguments, **options: (events.append(name), function(*arguments, **options))[1]

    class Compilations(logging.Handler):
        def emit(self, record):
            events.extend(["compile"] * record.getMessage().startswith("Compiling"))

    array = type(jax.numpy.zeros(()))
    for reader in ("__array__", "__bool__", "__int__", "__float__", "__index__", "block_until_ready", "item", "tolist"):
        monkeypatch.setattr(array, reader, recorded("wait", getattr(array, reader)))
    monkeypatch.setattr(jax, "block_until_ready", recorded("wait", jax.block_until_ready))
    monkeypatch.setattr(loop, "sharded", lambda *arguments, **options: recorded("step", sharded(*arguments, **options)))
    monkeypatch.setattr("jiqa.experiment.run.device_mesh", lambda: device_mesh(1))
    monkeypatch.setattr(logging.getLogger("jax"), "handlers", [Compilations()])
    with jax.log_compiles():
        assert train(tmp_path)[0] == 0

    steps = [place for place, event in enumerate(events) if event == "step"]
    after = {step: set(events[steps[step - 1] + 1 : steps[step]]) for step in range(1, 40)}
    assert {step: kinds for step, kinds in after.items() if kinds} == {1: {"compile", "wait"}, 20: {"wait"}}


def test_the_log_gives_the_share_of_time_spent_waiting_for_input(train, tmp_path, monkeypatch):
    """The clock is the test's own: each step takes a second, and each batch three."""
    now, take = [0.0], Feed.take

    class Stream:
        def __init__(self, real):
            self.real, self.close = real, real.close

        def __next__(self):
            now[0] += 3
            return next(self.real)

    def slow_take(feed, running=None):
        now[0] += 1
        feed._stream = feed._stream if isinstance(feed._stream, Stream) else Stream(feed._stream)
        return take(feed, jax.block_until_ready(running))

    monkeypatch.setattr(Feed, "take", slow_take)
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    assert train(tmp_path)[0] == 0
    assert (rows(tmp_path)[1]["input_wait"], rows(tmp_path)[1]["images_per_second"]) == (0.75, 2.5)


def test_the_profile_flag_records_a_trace(train, tmp_path):
    status, _, err = train(tmp_path, "--profile")
    assert (status, "A profile of steps 11 to 15" in err) == (0, True)
    [trace] = (tmp_path / "tensorboard/finetune-0").rglob("*.xplane.pb")
    assert b"step_num" in trace.read_bytes()
