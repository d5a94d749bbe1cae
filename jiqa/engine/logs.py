"""What a stage reports as it runs: metrics.jsonl, TensorBoard events, a progress bar and a profiler's trace."""

import json
import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
from tensorboardX import SummaryWriter
from tqdm import tqdm

from jiqa.engine import hosts
from jiqa.files import write_whole

log = logging.getLogger(__name__)
INITIAL = "initial_"  # marks a held-out figure from before the first step
_SECONDS_BETWEEN_LINES = 15
_WARM_UP_STEPS, _TRACED_STEPS = 10, 5


class MetricsLog:
    """One stage's rows. Those past `resumed_at` were lost with their weights, and are dropped."""

    def __init__(self, workdir: Path, stage: str, repeat: int, resumed_at: int) -> None:
        self._file = workdir / "metrics.jsonl"
        self._labels = {"stage": stage, "repeat": repeat}
        self._rows: dict[int, dict[str, Any]] = {}
        self._board = None
        if hosts.is_writer():
            self._read_up_to(resumed_at)
            self._board = SummaryWriter(str(workdir / "tensorboard" / f"{stage}-{repeat}"), purge_step=resumed_at + 1)

    def _read_up_to(self, step: int) -> None:
        kept = []
        # What follows the last line break is a line that was cut short.
        for line in self._file.read_text().split("\n")[:-1] if self._file.exists() else []:
            row = json.loads(line)
            if self._labels.items() <= row.items():
                if row["step"] > step:
                    continue
                self._rows[row["step"]] = row
            kept.append(line + "\n")
        write_whole(self._file, "".join(kept))

    def write(self, step: int, figures: dict[str, float]) -> None:
        finite = {name: value for name, value in figures.items() if math.isfinite(value)}
        self._rows[step] = {**self._labels, "step": step, **dict.fromkeys(figures), **finite}
        if self._board:
            with self._file.open("a") as file:
                file.write(json.dumps(self._rows[step]) + "\n")
            for name, value in finite.items():
                self._board.add_scalar(name, value, step)

    def summary(self, step: int) -> dict[str, Any]:
        """That step's row, with the first one's initial figures."""
        initial = {name: value for name, value in self._rows.get(1, {}).items() if name.startswith(INITIAL)}
        return self._rows.get(step, {}) | initial

    def close(self) -> None:
        if self._board:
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
