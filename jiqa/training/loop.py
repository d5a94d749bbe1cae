"""Trains some repeats side by side, to their end. The host wakes between calls: to log, to save, and to stop."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager

import jax
import numpy as np

from jiqa.devices import is_cpu
from jiqa.training import hosts
from jiqa.training.checkpoints import Checkpoint, Saver
from jiqa.training.feed import Call, Feed
from jiqa.training.logs import Progress, Trace
from jiqa.training.programs import Programs, Table
from jiqa.training.record import RepeatRecord
from jiqa.training.stopping import Stopped, StopRequests
from jiqa.training.validation import Validation

log = logging.getLogger(__name__)
_SECONDS_PER_CALL = 0.5  # long enough to hide the host, and short enough for a stop not to wait
_LONGER_FOR_CPU_LANES = 4  # each call waits for its slowest lane, and their speeds even out over several steps


class Loop:
    """`starts` has a state for each slot. Those beyond the records are idle."""

    def __init__(
        self,
        programs: Programs,
        records: Sequence[RepeatRecord],
        starts: Sequence[Checkpoint],
        validation: Validation | None,
        trace: Trace,
    ) -> None:
        self._programs = programs
        self._placement = programs.placement
        self._records = records
        self._validation = validation
        self._trace = trace
        self._state, self._best = self._placement.put(starts)
        tasks = [record.repeat.task for record in records]
        self._task = self._placement.put(tasks + tasks[:1] * (len(starts) - len(tasks)))
        self._saver = Saver()
        self._signal: Callable[[], int] = lambda: 0
        self._failure: Exception | None = None
        self._stop: BaseException | None = None  # the cause that all hosts have agreed on
        self._clock = time.perf_counter()

    def run(self, label: str, stop_requests: StopRequests) -> None:
        leader = max(self._records, key=lambda record: record.repeat.steps - record.done)
        with (
            closing(self._feed()) as feed,
            closing(self._saver),
            closing(self._trace),
            closing(Progress(label, leader.done, leader.repeat.steps)) as progress,
        ):
            # These compile, which a stop need not wait for: so far there is nothing to save.
            self._validate_at_start()
            if not (call := feed.next_call(most_steps=1)):
                return
            history = self._train(call)
            with stop_requests.deferred() as self._signal:
                self._finish_calls(feed, call, history, leader, progress)

    def result(self, slot: int) -> Checkpoint:
        """A slot's final checkpoint, on the host and without the optimiser's state."""
        checkpoint: Checkpoint = self._placement.fetch(Checkpoint(self._state._replace(optimizer=()), self._best), slot)
        return checkpoint

    def _finish_calls(self, feed: Feed, call: Call, history: Table, leader: RepeatRecord, progress: Progress) -> None:
        has_cpu_lanes = is_cpu(self._placement.devices) and self._placement.lanes > 1
        call_seconds = _SECONDS_PER_CALL * (_LONGER_FOR_CPU_LANES if has_cpu_lanes else 1)
        most_steps = 1
        while True:
            upcoming, waited = self._prepare(feed, most_steps, history)
            validation = self._validate(call.span.stop, call.span.stop > call.span.start)
            jax.block_until_ready((history, validation))
            now = time.perf_counter()
            seconds = now - self._clock  # every pause since the last call has ended is in it
            self._clock = now
            self._record(call, history, validation, seconds, waited, leader, progress)
            self._track_tests(call)
            has_diverged = any(record.has_diverged for record in self._records)
            if self._agree_to_stop() or has_diverged or not upcoming:
                break
            self._save_what_is_due()
            # Clocks differ, so the writer's decides.
            steps_per_second = np.max(call.span.stop - call.span.start) / seconds
            most_steps = int(hosts.from_writer(np.int32(max(call_seconds * steps_per_second, 1))))
            call = upcoming
            history = self._train(call)
        self._end()

    def _feed(self) -> Feed:
        repeats = [record.repeat for record in self._records]
        pauses = [repeat.pauses for repeat in repeats]
        pauses[0] = np.union1d(pauses[0], np.array(self._trace.pauses, int))
        done = np.array([record.done for record in self._records])
        return Feed(repeats, done, pauses, self._programs.source, self._programs.step.layout, self._placement)

    def _train(self, call: Call) -> Table:
        with self._trace.before_call(int(call.span.start[0])):
            atlas = self._programs.source.on_devices
            self._state, history = self._programs.train(atlas, self._state, call.steps, self._task)
        return history

    def _prepare(self, feed: Feed, most_steps: int, running: Table) -> tuple[Call | None, float]:
        """The next call, while the devices work. The wait is idle time if they have finished by its end."""
        start = time.perf_counter()
        upcoming = None
        with self._stopping_on_failure():
            upcoming = feed.next_call(most_steps)
        return upcoming, (time.perf_counter() - start) * running.values.is_ready()

    def _validate_at_start(self) -> None:
        if self._validation:
            table = self._run_validation(np.array([record.done for record in self._records]))
            assert table
            for slot, record in enumerate(self._records):
                record.add_first_validation(_floats(table, slot))

    def _validate(self, done: np.ndarray, has_moved: np.ndarray) -> Table | None:
        due = [step in record.repeat.validations for record, step in zip(self._records, done, strict=True)]
        if not np.any(due & has_moved):
            return None
        if jax.process_count() > 1:  # the others would wait in a collective, so a failure cannot be put off
            return self._run_validation(done)
        with self._stopping_on_failure():
            return self._run_validation(done)
        return None

    def _run_validation(self, done: np.ndarray) -> Table | None:
        assert self._validation
        candidates = np.zeros(self._placement.slots, bool)
        for slot, record in enumerate(self._records):
            candidates[slot] = done[slot] in record.repeat.best_epoch_candidates
        self._best, table = self._validation.run(self._state, self._best, self._task, candidates, self._agree_to_stop)
        return table

    def _record(
        self,
        call: Call,
        history: Table,
        validation: Table | None,
        seconds: float,
        waited: float,
        leader: RepeatRecord,
        progress: Progress,
    ) -> None:
        for slot, record in enumerate(self._records):
            if not (count := int(call.span.stop[slot] - call.span.start[slot])):
                continue
            steps = {name: values[:count] for name, values in history.of_slot(slot).items()}
            is_validated = validation and call.span.stop[slot] in record.repeat.validations
            held_out = _floats(validation, slot) if validation and is_validated else {}
            with self._stopping_on_failure():
                rows = record.add_steps(steps, seconds, waited, held_out)
                if record is leader:
                    progress.advance(count)
                    for row in rows[-1:]:
                        progress.report(record.done, row, record.images_per_step)
        self._trace.after_call(self._records[0].done)

    def _track_tests(self, call: Call) -> None:
        for slot, record in enumerate(self._records):
            step = int(call.span.stop[slot])
            if record.repeat.test and step in record.repeat.tests and step > call.span.start[slot]:
                figures = record.repeat.test(self._placement.fetch(self._state.variables, slot))
                with self._stopping_on_failure():
                    if record.done == step:  # and so has not diverged
                        record.metrics.write(step, figures)

    def _save_what_is_due(self) -> None:
        """Save the repeats that are due, unless earlier saves are still being written."""
        is_busy = True
        with self._stopping_on_failure():
            is_busy = self._saver.is_busy()
        self._save([record.wants_saving() and not is_busy for record in self._records])

    def _agree_to_stop(self) -> bool:
        signals, failures = hosts.from_all(np.array([self._signal(), self._failure is not None], np.int32)).T
        if failures.any():
            self._stop = self._failure or hosts.failure_of(int(failures.argmax()))
        elif signals.any():
            self._stop = Stopped(int(signals.max()))
        return self._stop is not None

    def _save(self, wanted: Sequence[bool]) -> None:
        own_choice = [is_wanted and record.can_save() for is_wanted, record in zip(wanted, self._records, strict=True)]
        chosen = hosts.from_writer(np.array(own_choice))
        for slot, record in enumerate(self._records):
            if chosen[slot]:
                checkpoint = self._placement.fetch(Checkpoint(self._state, self._best), slot)
                self._saver.start(record.checkpoints, record.done, checkpoint)
                record.note_saved()

    def _end(self) -> None:
        with self._stopping_on_failure():
            for record in self._records:
                record.flush()
        self._save([True] * len(self._records))
        with hosts.failing_together():
            self._saver.wait()
        self._agree_to_stop()
        for record in self._records:
            if record.has_diverged:
                raise record.divergence()
        if self._stop:
            for record in self._records:
                log.warning(
                    "%s: stopped, and saved step %d. The same command resumes.", record.label, record.saved_step
                )
            raise self._stop

    @contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        """The error is raised once all hosts know of it, and the steps so far are saved."""
        try:
            yield
        except Exception as error:
            self._failure = self._failure or error


def _floats(table: Table, slot: int) -> dict[str, float]:
    return {name: float(value) for name, value in table.of_slot(slot).items()}
