"""What a stage reports as it runs: metrics.jsonl, TensorBoard events, a progress bar and a profiler's trace."""

import json
import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.summary import scalar
from tqdm import tqdm

from jiqa.engine import hosts
from jiqa.files import naming_errors, write_whole

log = logging.getLogger(__name__)
INITIAL = "initial_"  # marks a held-out figure from before the first step
_METRICS = "metrics.jsonl"
_SECONDS_BETWEEN_LINES = 15
_WARM_UP_STEPS, _TRACED_STEPS = 10, 5


def read_metrics(workdir: Path) -> list[dict[str, Any]]:
    """The rows of metrics.jsonl, without any that a crash has cut short."""
    rows, file = [], workdir / _METRICS
    for line in file.read_bytes().split(b"\n")[:-1] if file.exists() else []:
        with suppress(ValueError):
            rows.append(json.loads(line))
    return rows


class MetricsLog:
    """One stage's rows. Those past `resumed_at` were lost with their weights, and are dropped."""

    def __init__(self, workdir: Path, stage: str, repeat: int, resumed_at: int) -> None:
        self._file = workdir / _METRICS
        self._labels = {"stage": stage, "repeat": repeat}
        self._rows: dict[int, dict[str, Any]] = {}
        self._board = None
        if hosts.is_writer():
            kept = [row for row in read_metrics(workdir) if not self._is_own(row) or row["step"] <= resumed_at]
            self._rows = {row["step"]: row for row in kept if self._is_own(row)}
            write_whole(self._file, "".join(json.dumps(row) + "\n" for row in kept))
            (folder := workdir / "tensorboard" / f"{stage}-{repeat}").mkdir(parents=True, exist_ok=True)
            # Not SummaryWriter, whose thread would die on a full disk and leave the run waiting for it.
            self._board = EventsWriter(str(folder.resolve() / "events"))
            self._board.write_event(Event(step=resumed_at + 1, session_log=SessionLog(status=SessionLog.START)))

    def _is_own(self, row: dict[str, Any]) -> bool:
        return self._labels.items() <= row.items()

    def write(self, step: int, figures: dict[str, float]) -> None:
        finite = {name: value for name, value in figures.items() if math.isfinite(value)}
        self._rows[step] = {**self._labels, "step": step, **dict.fromkeys(figures), **finite}
        if self._board:
            with naming_errors(self._file), self._file.open("a") as file:
                file.write(json.dumps(self._rows[step]) + "\n")
                for name, value in finite.items():
                    self._board.write_event(Event(wall_time=time.time(), step=step, summary=scalar(name, value)))
                self._board.flush()

    def summary(self, step: int) -> dict[str, Any]:
        """That step's row, with the first one's initial figures."""
        initial = {name: value for name, value in self._rows.get(1, {}).items() if name.startswith(INITIAL)}
        return self._rows.get(step, {}) | initial

    def close(self) -> None:
        if self._board:
            with suppress(OSError):  # `write` has raised it
                self._board.close()


class Trace:
    """If `wanted`, records a few steps after the first ten of this process, or the last few of a shorter run."""

    def __init__(self, workdir: Path, name: str, done: int, steps: int, wanted: bool) -> None:
        self._folder, self._recording = workdir / "tensorboard" / name, False
        first = max(done, min(done + _WARM_UP_STEPS, steps - _TRACED_STEPS)) + 1
        self._steps = range(first, min(first + _TRACED_STEPS, steps + 1)) if wanted and hosts.is_writer() else range(0)

    @contextmanager
    def step(self, step: int, queued: Any) -> Iterator[None]:
        if step in self._steps[:1]:
            jax.block_until_ready(queued)
            options = jax.profiler.ProfileOptions()
            options.python_tracer_level = 0  # it would slow the host, which is what is being looked at
            jax.profiler.start_trace(self._folder, profiler_options=options)
            self._recording = True
        with jax.profiler.StepTraceAnnotation("step", step_num=step):
            yield
        if step in self._steps[-1:]:
            jax.block_until_ready(queued)
            self.close()

    def close(self) -> None:
        if self._recording:
            jax.profiler.stop_trace()
            self._recording = False
            log.info("A profile of steps %d to %d is in %s", self._steps[0], self._steps[-1], self._folder)


class Progress:
    """A bar on a terminal, and elsewhere a plain line now and then."""

    def __init__(self, name: str, done: int, steps: int) -> None:
        self._name, self._steps, self._line_at = name, steps, 0.0
        layout = "{l_bar}{bar}| {n}/{total}{postfix}"
        self._bar = tqdm(desc=name, initial=done, total=steps, disable=None, bar_format=layout)

    def advance(self) -> None:
        self._bar.update()

    def report(self, step: int, figures: dict[str, float], seconds_per_step: float) -> None:
        left = tqdm.format_interval(seconds_per_step * (self._steps - step))
        text = f"loss {figures['loss']:.4g}, {figures['images_per_second']:,.0f} images/s, {left} left"
        if figures["input_wait"] >= 0.1:
            text += f", {figures['input_wait']:.0%} waiting for input"
        self._bar.set_postfix_str(text)
        if self._bar.disable and (step == self._steps or time.monotonic() - self._line_at > _SECONDS_BETWEEN_LINES):
            log.info("%s: step %d/%d, %s", self._name, step, self._steps, text)
            self._line_at = time.monotonic()

    def close(self) -> None:
        self._bar.close()
