"""What one repeat of a stage leaves in the work directory: its checkpoints, and its rows of the log."""

import logging
import math
import time
from pathlib import Path

import numpy as np

from jiqa.errors import InputError
from jiqa.training import hosts
from jiqa.training.checkpoints import Checkpoint, Checkpoints
from jiqa.training.logs import INITIAL, MetricsLog
from jiqa.training.repeat import Repeat

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_SAVES = 600
_SECONDS = "seconds"  # and the next: columns beside a step's metrics
_WAITED = "waited"


def checkpoint_folder(workdir: Path, stage: str, repeat: int) -> Path:
    return workdir / "checkpoints" / f"{stage}-{repeat}"


class RepeatRecord:
    """`label` names it in messages. It starts from the newest checkpoint, which is `restored`, if there is one."""

    def __init__(self, stage: str, label: str, repeat: Repeat, workdir: Path, shapes: Checkpoint) -> None:
        self.label = label
        self.repeat = repeat
        self.images_per_step = repeat.crops_per_step
        self.checkpoints = Checkpoints(checkpoint_folder(workdir, stage, repeat.number))
        self.restored = self.checkpoints.restore(shapes)
        self.done = int(self.restored.state.step) if self.restored else 0
        self.metrics = MetricsLog(workdir, stage, repeat.number, self.done)
        self.has_diverged = False
        self._stage = stage
        self.saved_step = self.done
        self._saved_at = time.monotonic()
        self._save_is_due = False
        self._log_is_whole = True
        self._initial: dict[str, float] = {}
        self._unlogged: list[dict[str, np.ndarray]] = []
        self._warnings = {""}
        if self.restored:
            log.info("%s: resuming after step %d of %d", label, self.done, repeat.steps)

    def final_validation_loss(self) -> float | None:
        """The last step's logged validation loss, on every host. None if a stop cut that validation short."""
        loss = self.metrics.rows.get(self.repeat.steps, {}).get("validation_loss", math.nan)
        loss = float(hosts.from_writer(np.float32(math.inf if loss is None else loss)))
        return None if math.isnan(loss) else loss

    def is_finished(self) -> bool:
        if self.done < self.repeat.steps:
            return False
        return self.done not in self.repeat.validations or self.final_validation_loss() is not None

    def add_first_validation(self, metrics: dict[str, float]) -> None:
        """Log the validation of the state that this process starts from."""
        if not self.done:
            self._initial = {INITIAL + name: value for name, value in metrics.items() if "/" not in name}
        elif self.done in self.repeat.validations and "validation_loss" not in self.metrics.rows.get(self.done, {}):
            self.metrics.write(self.done, metrics)

    def add_steps(
        self, history: dict[str, np.ndarray], seconds: float, waited: float, validation: dict[str, float]
    ) -> list[dict[str, float]]:
        """Log the steps of one call, and return the new rows. `validation` is of the last step."""
        count = len(history["loss"])
        history = history | {_SECONDS: np.full(count, seconds / count), _WAITED: np.full(count, waited / count)}
        is_finite = np.isfinite(history["loss"]) & np.isfinite(history["gradient_norm"])
        good_count = count if is_finite.all() else int(is_finite.argmin())
        self.has_diverged = good_count < count
        first = self.done
        rows = []
        self._log_is_whole = False
        for step in sorted(self.repeat.log_rows.intersection(range(first + 1, first + good_count + 1))):
            self._take(history, first, step)
            rows.append(self._write_row(validation if step == first + count else {}))
        self._take(history, first, first + good_count)
        self._log_is_whole = True
        self._save_is_due |= self.done in self.repeat.saves
        return rows

    def wants_saving(self) -> bool:
        return self._save_is_due or time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES

    def can_save(self) -> bool:
        return self.done > self.saved_step and self._log_is_whole and not self.has_diverged

    def note_saved(self) -> None:
        self.saved_step = self.done
        self._saved_at = time.monotonic()
        self._save_is_due = False

    def flush(self) -> None:
        """Give the last steps before a stop their row."""
        if self._unlogged and self.can_save():
            self._write_row({})

    def divergence(self) -> InputError:
        newest = self.checkpoints.newest()
        kept = f"The last good checkpoint is {newest}." if newest else "No checkpoint had been saved yet."
        return InputError(
            f"Stage '{self.label}' stopped: the loss or its gradient is not finite at step {self.done + 1}. {kept} "
            f"Start again with a lower --config.{self._stage}.optimizer.rate."
        )

    def close(self) -> None:
        self.metrics.close()
        self.checkpoints.close()

    def _take(self, history: dict[str, np.ndarray], first: int, step: int) -> None:
        """Move on to `step`, through a call that began after `first`."""
        if step > self.done:
            self._unlogged.append({name: values[self.done - first : step - first] for name, values in history.items()})
            self.done = step

    def _write_row(self, validation: dict[str, float]) -> dict[str, float]:
        """The means since the last row."""
        columns = {name: np.concatenate([part[name] for part in self._unlogged]) for name in self._unlogged[0]}
        self._unlogged = []
        row = {name: float(values.mean()) for name, values in columns.items()}
        seconds = row.pop(_SECONDS)
        row["learning_rate"] = float(columns["learning_rate"][-1])
        row["images_per_second"] = self.images_per_step / seconds
        row["input_wait"] = row.pop(_WAITED) / seconds
        if (warning := self.repeat.objective.health_warning(row)) not in self._warnings:
            log.warning("%s: at step %d, %s", self.label, self.done, warning)
            self._warnings.add(warning)
        row |= (self._initial if self.done == 1 else {}) | validation
        self.metrics.write(self.done, row)
        return row
