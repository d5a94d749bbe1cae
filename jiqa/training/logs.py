"""What a stage reports as it runs: metrics.jsonl, TensorBoard events, a progress bar and a profiler's trace."""

import json
import logging
import math
import time
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.proto.summary_pb2 import Summary
from tqdm import tqdm

from jiqa.support import hosts
from jiqa.support.files import lock_in, naming_errors, write_whole
from jiqa.support.progress import bar
from jiqa.training.repeat import Repeat, label_of

log = logging.getLogger(__name__)
INITIAL = "initial_"  # marks a held-out metric from before the first step
METRICS_FILE = "metrics.jsonl"
_SECONDS_BETWEEN_LINES = 15
_WARM_UP_STEPS = 10
_TRACED_STEPS = 5
_SECONDS = "seconds"  # and the next: columns beside a step's metrics
_WAITED = "waited"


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


class StepLog(MetricsLog):
    """Makes a repeat's rows from the metrics of its steps. `done` is the last step that it has taken in."""

    def __init__(self, workdir: Path, repeat: Repeat, done: int) -> None:
        super().__init__(workdir, repeat.stage_name, repeat.number, done)
        self.done = done
        self._repeat = repeat
        self._unlogged: list[dict[str, np.ndarray]] = []
        self._initial: dict[str, float] = {}
        self._warnings = {""}

    def begin(self, held_out: dict[str, float]) -> None:
        """Take the validation of the state that this process starts from."""
        if not self.done:
            self._initial = {INITIAL + name: value for name, value in held_out.items() if "/" not in name}
        elif self.done in self._repeat.validations and "validation_loss" not in self.rows.get(self.done, {}):
            self.write(self.done, held_out)

    def add_steps(
        self, history: dict[str, np.ndarray], seconds: float, waited: float, held_out: dict[str, float]
    ) -> list[dict[str, Any]]:
        """Take a call's steps up to any that is not finite, and return the new rows. `held_out` is of the last."""
        count = len(history["loss"])
        history = history | {_SECONDS: np.full(count, seconds / count), _WAITED: np.full(count, waited / count)}
        is_finite = np.isfinite(history["loss"]) & np.isfinite(history["gradient_norm"])
        first = self.done
        last = first + (count if is_finite.all() else int(is_finite.argmin()))
        rows = []
        for step in sorted({*self._repeat.log_rows.intersection(range(first, last)), last} - {first}):
            self._unlogged.append({name: values[self.done - first : step - first] for name, values in history.items()})
            self.done = step
            if step in self._repeat.log_rows:
                self.flush(held_out if step in self._repeat.validations else None)
                rows.append(self.rows[step])
        return rows

    def flush(self, held_out: dict[str, float] | None = None) -> None:
        """Write the means of any steps since the last row."""
        if not self._unlogged:
            return
        columns = {name: np.concatenate([part[name] for part in self._unlogged]) for name in self._unlogged[0]}
        self._unlogged = []
        row = {name: float(values.mean()) for name, values in columns.items()}
        seconds = row.pop(_SECONDS)
        row["learning_rate"] = float(columns["learning_rate"][-1])
        row["images_per_second"] = self._repeat.crops_per_step / seconds
        row["input_wait"] = row.pop(_WAITED) / seconds
        if (warning := self._repeat.objective.health_warning(row)) not in self._warnings:
            log.warning("%s: at step %d, %s", label_of([self._repeat]), self.done, warning)
            self._warnings.add(warning)
        self.write(self.done, row | (self._initial if self.done == 1 else {}) | (held_out or {}))


class Trace:
    """If `wanted`, records the calls of a few steps after this process's first ten, or the last of a shorter run."""

    def __init__(self, workdir: Path, repeat: Repeat, done: int, *, wanted: bool) -> None:
        self._folder = workdir / "tensorboard" / f"{repeat.stage_name}-{repeat.number}"
        self._is_wanted = wanted and hosts.is_writer()
        self._wanted_after = max(done, min(done + _WARM_UP_STEPS, repeat.steps - _TRACED_STEPS))
        self._begun_after: int | None = None

    def call(self, start: int, stop: int, after: Any) -> AbstractContextManager[object]:
        """The context for a call of these steps, which follows the work that gives the arrays `after`."""
        if self._begun_after is not None and start >= self._begun_after + _TRACED_STEPS:
            jax.block_until_ready(after)
            self.end(start)
        elif self._is_wanted and stop > self._wanted_after:
            jax.block_until_ready(after)
            options = jax.profiler.ProfileOptions()
            options.python_tracer_level = 0  # it would slow the host, which is what is being looked at
            jax.profiler.start_trace(self._folder, profiler_options=options)
            self._is_wanted = False
            self._begun_after = start
        return jax.profiler.StepTraceAnnotation("steps", step_num=start + 1)

    def end(self, done: int) -> None:
        if self._begun_after is not None:
            log.info("A profile of steps %d to %d is in %s", self._begun_after + 1, done, self._folder)
            self.close()

    def close(self) -> None:
        if self._begun_after is not None:
            jax.profiler.stop_trace()
            self._begun_after = None


class Progress:
    """A bar on a terminal, and elsewhere a plain line now and then."""

    def __init__(self, name: str, repeat: Repeat, done: int) -> None:
        self._name = name
        self._steps = repeat.steps
        self._images_per_step = repeat.crops_per_step
        self._line_at = -math.inf
        layout = "{l_bar}{bar}| {n}/{total}{postfix}"
        self._bar = bar(None, name, repeat.steps, leave=True, initial=done, bar_format=layout)

    def advance(self, steps: int, new_rows: list[dict[str, Any]]) -> None:
        """Show one repeat's progress, on behalf of all that train beside it."""
        self._bar.update(steps)
        if not new_rows:
            return
        metrics = new_rows[-1]
        step = metrics["step"]
        text = f"loss {metrics['loss']:.4g}"
        if step > 1:  # the first also waits for the compiler
            rate = metrics["images_per_second"]
            left = tqdm.format_interval((self._steps - step) * self._images_per_step / rate)
            text += f", {rate:,.0f} images/s, {left} left"
        if metrics["input_wait"] >= 0.1:
            text += f", {metrics['input_wait']:.0%} waiting for input"
        self._bar.set_postfix_str(text, refresh=False)
        if self._bar.disable and (step == self._steps or time.monotonic() - self._line_at > _SECONDS_BETWEEN_LINES):
            log.info("%s: step %d/%d, %s", self._name, step, self._steps, text)
            self._line_at = time.monotonic()

    def close(self) -> None:
        self._bar.close()
