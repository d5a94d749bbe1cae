"""What a stage reports as it runs: metrics.jsonl, TensorBoard events, a progress bar and a profiler's trace."""

import json
import logging
import math
import time
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import jax
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.proto.summary_pb2 import Summary
from tqdm import tqdm

from jiqa.files import lock_in, naming_errors, write_whole
from jiqa.progress import bar
from jiqa.training import hosts

log = logging.getLogger(__name__)
INITIAL = "initial_"  # marks a held-out metric from before the first step
METRICS_FILE = "metrics.jsonl"
_SECONDS_BETWEEN_LINES = 15
_WARM_UP_STEPS = 10
_TRACED_STEPS = 5


def read_metrics(workdir: Path) -> list[dict[str, Any]]:
    """The rows of metrics.jsonl, without any that a crash has cut short."""
    rows = []
    file = workdir / METRICS_FILE
    for line in file.read_bytes().split(b"\n")[:-1] if file.exists() else []:
        with suppress(ValueError):
            rows.append(json.loads(line))
    return rows


class MetricsLog:
    """One repeat's rows of one stage. Those past `resumed_at` were lost with their weights, and are dropped.

    The jobs of an array share the file, under a lock.
    """

    def __init__(self, workdir: Path, stage: str, repeat: int, resumed_at: int) -> None:
        self._workdir = workdir
        self._file = workdir / METRICS_FILE
        self._lock = lock_in(workdir, "metrics")
        self._labels = {"stage": stage, "repeat": repeat}
        self.rows: dict[int, dict[str, Any]] = {}
        self._board = None
        if hosts.is_writer():
            self._drop_rows_after(resumed_at)
            folder = workdir / "tensorboard" / f"{stage}-{repeat}"
            folder.mkdir(parents=True, exist_ok=True)
            # Not SummaryWriter, whose thread would die on a full disk and leave the run waiting for it.
            self._board = EventsWriter(str(folder.resolve() / "events"))
            self._board.write_event(Event(step=resumed_at + 1, session_log=SessionLog(status=SessionLog.START)))

    def write(self, step: int, metrics: dict[str, float]) -> None:
        """Metrics for the step of the last row are added to that row."""
        finite = {name: value for name, value in metrics.items() if math.isfinite(value)}
        row = self.rows.get(step, {**self._labels, "step": step}) | dict.fromkeys(metrics) | finite
        if self._board:
            if step in self.rows:
                self._drop_rows_after(step - 1)
            values = [Summary.Value(tag=name, simple_value=value) for name, value in finite.items()]
            with self._lock, naming_errors(self._file), self._file.open("a") as file:
                file.write(json.dumps(row) + "\n")
                self._board.write_event(Event(wall_time=time.time(), step=step, summary=Summary(value=values)))
                self._board.flush()
        self.rows[step] = row

    def summary(self, step: int) -> dict[str, Any]:
        """That step's row, with the first one's initial metrics."""
        initial = {name: value for name, value in self.rows.get(1, {}).items() if name.startswith(INITIAL)}
        return self.rows.get(step, {}) | initial

    def _drop_rows_after(self, step: int) -> None:
        with self._lock:
            kept = [row for row in read_metrics(self._workdir) if not self._is_own(row) or row["step"] <= step]
            write_whole(self._file, "".join(json.dumps(row) + "\n" for row in kept))
        self.rows = {row["step"]: row for row in kept if self._is_own(row)}

    def _is_own(self, row: dict[str, Any]) -> bool:
        return self._labels.items() <= row.items()

    def close(self) -> None:
        if self._board:
            with suppress(OSError):  # `write` has raised it
                self._board.close()


class Trace:
    """If `wanted`, records a few steps after the first ten of this process, or the last few of a shorter run."""

    def __init__(self, workdir: Path, name: str, done: int, steps: int, wanted: bool) -> None:
        self._folder = workdir / "tensorboard" / name
        self._recording = False
        self._first = max(done, min(done + _WARM_UP_STEPS, steps - _TRACED_STEPS))
        self._last = min(self._first + _TRACED_STEPS, steps)
        self.pauses = [self._first, self._last] if wanted else []

    def before_call(self, done: int) -> AbstractContextManager[object]:
        """The call goes inside the context that this gives."""
        if self.pauses and done == self._first < self._last and hosts.is_writer():
            options = jax.profiler.ProfileOptions()
            options.python_tracer_level = 0  # it would slow the host, which is what is being looked at
            jax.profiler.start_trace(self._folder, profiler_options=options)
            self._recording = True
        return jax.profiler.StepTraceAnnotation("steps", step_num=done + 1)

    def after_call(self, done: int) -> None:
        if done == self._last:
            self.close()

    def close(self) -> None:
        if self._recording:
            jax.profiler.stop_trace()
            self._recording = False
            log.info("A profile of steps %d to %d is in %s", self._first + 1, self._last, self._folder)


class Progress:
    """A bar on a terminal, and elsewhere a plain line now and then."""

    def __init__(self, name: str, done: int, steps: int) -> None:
        self._name = name
        self._steps = steps
        self._line_at = -math.inf
        layout = "{l_bar}{bar}| {n}/{total}{postfix}"
        self._bar = bar(None, name, steps, leave=True, initial=done, bar_format=layout)

    def advance(self, steps: int) -> None:
        self._bar.update(steps)

    def report(self, step: int, metrics: dict[str, float], images_per_step: int) -> None:
        """Show one repeat's progress, on behalf of all that train beside it."""
        text = f"loss {metrics['loss']:.4g}"
        if step > 1:  # the first also waits for the compiler
            rate = metrics["images_per_second"]
            text += (
                f", {rate:,.0f} images/s, {tqdm.format_interval((self._steps - step) * images_per_step / rate)} left"
            )
        if metrics["input_wait"] >= 0.1:
            text += f", {metrics['input_wait']:.0%} waiting for input"
        self._bar.set_postfix_str(text, refresh=False)
        if self._bar.disable and (step == self._steps or time.monotonic() - self._line_at > _SECONDS_BETWEEN_LINES):
            log.info("%s: step %d/%d, %s", self._name, step, self._steps, text)
            self._line_at = time.monotonic()

    def close(self) -> None:
        self._bar.close()
