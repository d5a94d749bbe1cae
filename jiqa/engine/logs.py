"""What a stage reports as it runs: metrics.jsonl, TensorBoard events and a progress bar."""

import json
import logging
import math
import time
from pathlib import Path
from typing import Any

from tensorboardX import SummaryWriter
from tqdm import tqdm

from jiqa.files import write_whole

log = logging.getLogger(__name__)
INITIAL = "initial_"  # marks a held-out figure from before the first step
_SECONDS_BETWEEN_LINES = 15


class MetricsLog:
    """One stage's rows. Those past `resumed_at` were lost with their weights, and are dropped."""

    def __init__(self, workdir: Path, stage: str, repeat: int, resumed_at: int) -> None:
        self._file = workdir / "metrics.jsonl"
        self._labels = {"stage": stage, "repeat": repeat}
        self.summary: dict[str, Any] = {}  # the last row, with the first one's initial figures
        kept = []
        # What follows the last line break is a line that was cut short.
        for line in self._file.read_text().split("\n")[:-1] if self._file.exists() else []:
            row = json.loads(line)
            if self._labels.items() <= row.items():
                if row["step"] > resumed_at:
                    continue
                self._summarise(row)
            kept.append(line + "\n")
        write_whole(self._file, "".join(kept))
        self._board = SummaryWriter(str(workdir / "tensorboard" / f"{stage}-{repeat}"), purge_step=resumed_at + 1)

    def write(self, step: int, figures: dict[str, float]) -> None:
        finite = {name: value for name, value in figures.items() if math.isfinite(value)}
        row = {**self._labels, "step": step, **dict.fromkeys(figures), **finite}
        self._summarise(row)
        with self._file.open("a") as file:
            file.write(json.dumps(row) + "\n")
        for name, value in finite.items():
            self._board.add_scalar(name, value, step)

    def _summarise(self, row: dict[str, Any]) -> None:
        self.summary = row | {name: value for name, value in self.summary.items() if name.startswith(INITIAL)}

    def close(self) -> None:
        self._board.close()


class Progress:
    """A bar on a terminal, and elsewhere a plain line now and then."""

    def __init__(self, name: str, done: int, steps: int) -> None:
        self._name, self._steps, self._line_at = name, steps, 0.0
        self._bar = tqdm(
            desc=name, initial=done, total=steps, disable=None, bar_format="{l_bar}{bar}| {n}/{total}{postfix}"
        )

    def advance(self) -> None:
        self._bar.update()

    def report(self, step: int, figures: dict[str, float], seconds_per_step: float) -> None:
        left = tqdm.format_interval(seconds_per_step * (self._steps - step))
        text = f"loss {figures['loss']:.4g}, {figures['images_per_second']:,.0f} images/s, {left} left"
        self._bar.set_postfix_str(text)
        if self._bar.disable and (step == self._steps or time.monotonic() - self._line_at > _SECONDS_BETWEEN_LINES):
            log.info("%s: step %d/%d, %s", self._name, step, self._steps, text)
            self._line_at = time.monotonic()

    def close(self) -> None:
        self._bar.close()
