"""What a wave leaves in the work directory: each repeat's rows of the log, and its checkpoints.

The journal stays one call behind the loop. So it writes up a call that has ended while the devices work on the next.
"""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jiqa.models.variables import Variables
from jiqa.support import hosts
from jiqa.support.errors import Diverged
from jiqa.training.checkpoints import Checkpoint, Checkpoints, checkpoint_folder
from jiqa.training.feed import Span
from jiqa.training.logs import Progress, StepLog
from jiqa.training.placement import Placement, to_host
from jiqa.training.programs import PackedMetrics
from jiqa.training.repeat import Repeat, label_of
from jiqa.training.stopping import Stop

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_SAVES = 600


class Report(NamedTuple):
    """What a call will give, once the devices have got to its end."""

    span: Span
    history: PackedMetrics  # of each step
    held_out: PackedMetrics | None  # after the last
    waited: float  # seconds for which the devices had no work, for want of its batches


class Journal:
    """`restored` has each repeat's newest checkpoint, if it has one. A divergence or a failed write goes to `stop`."""

    def __init__(self, repeats: Sequence[Repeat], workdir: Path, shapes: Checkpoint, stop: Stop) -> None:
        self._repeats = repeats
        self._stop = stop
        with ExitStack() as held:
            folders = [checkpoint_folder(workdir, repeat.stage_name, repeat.number) for repeat in repeats]
            self._checkpoints = [held.enter_context(closing(Checkpoints(folder))) for folder in folders]
            self.restored = [checkpoints.restore(shapes) for checkpoints in self._checkpoints]
            self._logs = [
                held.enter_context(closing(StepLog(workdir, repeat, int(restored.state.step) if restored else 0)))
                for repeat, restored in zip(repeats, self.restored, strict=True)
            ]
            self._saver = held.enter_context(ThreadPoolExecutor(1, "saver"))
            self._held = held.pop_all()
        self._pending: Report | None = None
        self._broken: set[int] = set()  # the runs that have diverged, or whose log has a gap: they are never saved
        self._unsaved: set[int] = set()  # those that have moved since their last snapshot
        self._due: set[int] = set()  # those that are to get one
        self._snapshots: dict[int, Checkpoint] = {}  # of the state after the pending call
        self._saves: list[Future[None]] = []
        self._poll = hosts.Poll()
        for repeat, done in zip(repeats, self.done, strict=True):
            if done:
                log.info("%s: resuming after step %d of %d", label_of([repeat]), done, repeat.steps)

    @property
    def done(self) -> list[int]:
        """The step that each repeat is written up to."""
        return [each.done for each in self._logs]

    def is_finished(self) -> bool:
        return all(
            done >= repeat.steps and (done not in repeat.validations or self._final_loss(run) is not None)
            for run, (repeat, done) in enumerate(zip(self._repeats, self.done, strict=True))
        )

    def begin(self, held_out: PackedMetrics | None) -> None:
        """Log the validation of the state that this process starts from, and start the clock."""
        for run, each in enumerate(self._logs):
            each.begin(_floats(held_out, run))
        self._leader = int(np.argmax(np.subtract([repeat.steps for repeat in self._repeats], self.done)))
        progress = Progress(label_of(self._repeats), self._repeats[self._leader], self.done[self._leader])
        self._progress = self._held.enter_context(closing(progress))
        self._clock = self._saved_at = time.perf_counter()

    def add(self, report: Report) -> None:
        """Take a call that has just been queued, and write up the one before it."""
        self.catch_up()
        self._pending = report
        for run in report.span.moving():
            self._unsaved.add(run)
            if report.span.stop[run] in self._repeats[run].saves:
                self._due.add(run)

    def devices_are_idle(self) -> bool:
        return self._pending is None or (self._pending.held_out or self._pending.history).values.is_ready()

    def catch_up(self) -> None:
        """Wait for the pending call, log it, and start to save the snapshots that were taken after it."""
        if report := self._pending:
            self._pending = None
            jax.block_until_ready((report.history, report.held_out))
            now = time.perf_counter()
            seconds, self._clock = now - self._clock, now  # every pause since the last call is in it
            for run in set(report.span.moving()) - self._broken:
                with self._writing(run):
                    self._log_call(run, report, seconds)
        for run in self._snapshots.keys() - self._broken if hosts.is_writer() else ():
            self._saves.append(self._saver.submit(self._save, run, self.done[run], self._snapshots[run]))
        self._snapshots = {}

    def log(self, run: int, figures: dict[str, float]) -> None:
        """Add to the row of the step that it has caught up to."""
        if run not in self._broken:
            with self._writing(run):
                self._logs[run].write(self.done[run], figures)

    def save_what_is_due(self, current: Checkpoint, placement: Placement) -> None:
        """Queue snapshots behind the pending call. A save is put off while an earlier one is being written."""
        with self._stop.on_failure():
            while self._saves and self._saves[0].done():
                self._saves.pop(0).result()
        if is_overdue := time.perf_counter() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            self._saved_at = time.perf_counter()
        is_busy, is_overdue = self._poll(np.array([bool(self._saves), is_overdue], np.int32))[0]  # the writer's
        if is_overdue:
            self._due |= self._unsaved
        if self._due and not is_busy:
            self._snapshot(self._due, current, placement)

    def end(self, current: Checkpoint, placement: Placement) -> None:
        """Log and save every step that was taken, and wait until it is on the disk."""
        self.catch_up()
        for run in set(range(len(self._logs))) - self._broken:
            with self._writing(run):
                self._logs[run].flush()
        self._snapshot(self._unsaved, current, placement)
        self.catch_up()
        with hosts.failing_together():
            for save in self._saves:
                save.result()
        if self._stop.is_agreed(wait=True):
            for run in sorted(set(range(len(self._logs))) - self._broken):
                label = label_of([self._repeats[run]])
                log.warning("%s: stopped, and saved step %d. The same command resumes.", label, self.done[run])

    def kept(self, run: int, end: Checkpoint) -> tuple[Variables, dict[str, Any]]:
        """The variables that a finished repeat keeps, and the log's row for their step."""
        self._checkpoints[run].keep_only_newest()
        state, best = end
        # The last checkpoint predates the last validation, if a stop cut that short.
        kept = best if best and best.step and best.loss <= (self._final_loss(run) or 0) else state
        if best and state.step:
            label = label_of([self._repeats[run]])
            log.info("%s: keeping step %d of %d, for its validation loss", label, kept.step, state.step)
        return kept.variables, self._logs[run].summary(int(kept.step))

    def close(self) -> None:
        self._held.close()

    @contextmanager
    def _writing(self, run: int) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._broken.add(run)
            self._stop.fail(error)

    def _log_call(self, run: int, report: Report, seconds: float) -> None:
        steps = report.span.steps(run)
        history = {name: values[: len(steps)] for name, values in report.history.of_run(run).items()}
        rows = self._logs[run].add_steps(history, seconds, report.waited, _floats(report.held_out, run))
        if self._logs[run].done < steps[-1]:
            raise self._divergence(run)
        if run == self._leader:
            self._progress.advance(len(steps), rows)

    def _divergence(self, run: int) -> Diverged:
        repeat = self._repeats[run]
        wait(self._saves)
        newest = self._checkpoints[run].newest()
        kept = f"The last good checkpoint is {newest}." if newest else "No checkpoint had been saved yet."
        return Diverged(
            f"Stage '{label_of([repeat])}' stopped: the loss or its gradient is not finite at step "
            f"{self.done[run] + 1}. {kept} Start again with a lower --config.{repeat.stage_name}.optimizer.rate."
        )

    def _snapshot(self, runs: set[int], current: Checkpoint, placement: Placement) -> None:
        """Every host takes part, so the choice of runs must not depend on what only one of them knows."""
        self._snapshots = {run: placement.snapshot(current, run) for run in sorted(runs)}
        self._unsaved = self._unsaved - runs
        self._due = set()
        self._saved_at = time.perf_counter()

    def _save(self, run: int, step: int, snapshot: Checkpoint) -> None:
        self._checkpoints[run].save(step, to_host(snapshot))

    def _final_loss(self, run: int) -> float | None:
        """The last step's logged validation loss, on every host. None if a stop cut that validation short."""
        loss = self._logs[run].rows.get(self._repeats[run].steps, {}).get("validation_loss", math.nan)
        loss = float(hosts.from_writer(np.float32(math.inf if loss is None else loss)))
        return None if math.isnan(loss) else loss


def _floats(metrics: PackedMetrics | None, run: int) -> dict[str, float]:
    return {name: float(value) for name, value in metrics.of_run(run).items()} if metrics else {}
