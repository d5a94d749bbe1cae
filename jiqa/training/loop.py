"""Trains a stage's repeats to their end, in waves of those that run side by side.

The host only queues work for the devices. It plans the next call, and logs and saves the last, while they do it.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jiqa.models import Network
from jiqa.models.variables import Variables, output_count, starting_variables, variable_shapes
from jiqa.support import hosts
from jiqa.training.checkpoints import Checkpoint, starting_checkpoint
from jiqa.training.feed import Call, feed
from jiqa.training.journal import Journal, Report
from jiqa.training.logs import Trace
from jiqa.training.placement import Placement, plan_waves
from jiqa.training.programs import Programs, compile_steps
from jiqa.training.repeat import Repeat
from jiqa.training.source import CropSource, FeedChoice, open_source
from jiqa.training.stopping import Stop
from jiqa.training.validation import Validation

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunOptions:
    """What changes how a stage runs, and not its result."""

    workdir: Path
    devices: Mesh
    feed: FeedChoice = "auto"
    parallel_repeats: int = 0
    profile: bool = False


class Trained(NamedTuple):
    """A repeat has ended."""

    number: int
    variables: Variables  # on the host
    summary: dict[str, Any]  # the log's row for the step that was kept


class TestDue(NamedTuple):
    """A repeat has reached a step of `track_test`. Every host tests it, and gives the figures to `log`."""

    number: int
    variables: Variables
    log: Callable[[dict[str, float]], None]


def train_stage(
    network: Network, crop: int, repeats: Sequence[Repeat], given: Mapping[int, Variables], options: RunOptions
) -> Generator[Trained | TestDue]:
    """Each repeat resumes, or else starts from the variables `given` for its number."""
    stage = repeats[0].stage
    start_from = jax.jit(partial(starting_checkpoint, stage))

    def fresh(repeat: Repeat) -> Checkpoint:
        key = jax.random.fold_in(jax.random.key(repeat.seed), 0)  # the steps fold in 1 and up
        variables = starting_variables(network, crop, key, given[repeat.number], stage.reset)
        return Checkpoint(*jax.device_get(start_from(variables)))

    shapes = jax.eval_shape(start_from, variable_shapes(network, crop))
    with ExitStack() as held:
        # All waves share these, which are made only if there is something to train.
        @cache
        def source() -> CropSource:
            return held.enter_context(closing(open_source(options.feed, repeats, options.devices)))

        @cache
        def programs(placement: Placement) -> Programs:
            return _noting_padding(repeats[0].stage_name, compile_steps(network, repeats, source(), placement))

        for members, placement in plan_waves(len(repeats), options.devices, options.parallel_repeats):
            wave = repeats[members]
            stop = Stop()
            with closing(Journal(wave, options.workdir, shapes, stop)) as journal:
                states = [restored or fresh(repeat) for repeat, restored in zip(wave, journal.restored, strict=True)]
                if not journal.is_finished():
                    validation = None
                    if wave[0].held_out:
                        outputs = output_count(network, shapes.state.variables, crop)
                        validation = Validation(programs(placement), wave, repeats, outputs)
                    trace = Trace(options.workdir, wave[0], journal.done[0], wanted=options.profile)
                    states = yield from _train_wave(programs(placement), wave, states, validation, journal, trace, stop)
                ends = [Trained(repeat.number, *journal.kept(run, states[run])) for run, repeat in enumerate(wave)]
            yield from ends


def _train_wave(
    programs: Programs,
    repeats: Sequence[Repeat],
    starts: Sequence[Checkpoint],
    validation: Validation | None,
    journal: Journal,
    trace: Trace,
    stop: Stop,
) -> Generator[TestDue, None, list[Checkpoint]]:
    """The loop. It returns each repeat's last checkpoint, on the host and without the optimiser's state."""
    placement = programs.placement
    state, best = placement.put(starts)
    task = placement.put([repeat.task for repeat in repeats])
    held_out = None
    if validation:
        best, held_out = validation.run(Checkpoint(state, best), task, journal.done, should_stop=lambda: False)
    journal.begin(held_out)

    with stop, closing(feed(programs, repeats, journal.done)) as calls, closing(trace):
        for (span, steps), waited in _in_time(calls, journal, stop):
            with trace.call(int(span.start[0]), int(span.stop[0]), after=state):
                state, history = programs.train(programs.atlas, state, steps, task)
            stop.listen()  # not sooner: a signal need not wait for the compiler

            held_out = None
            if validation and any(span.stop[run] in repeats[run].validations for run in span.moving()):
                # Other hosts would wait in a collective, so with those a failure cannot be put off.
                with stop.on_failure() if jax.process_count() == 1 else nullcontext():
                    best, held_out = validation.run(Checkpoint(state, best), task, span.stop, stop.is_agreed)
            journal.add(Report(span, history, held_out, waited))

            for run in span.moving():
                if span.stop[run] in repeats[run].tests:
                    journal.catch_up()
                    yield TestDue(repeats[run].number, placement.fetch(state.variables, run), partial(journal.log, run))
            journal.save_what_is_due(Checkpoint(state, best), placement)
            if stop.is_agreed():
                break
        journal.end(Checkpoint(state, best), placement)
        trace.end(journal.done[0])
    return [placement.fetch(Checkpoint(state._replace(optimizer=()), best), run) for run in range(len(repeats))]


def _in_time(calls: Iterator[Call], journal: Journal, stop: Stop) -> Iterator[tuple[Call, float]]:
    """Each call, with the seconds for which the devices lacked it.

    A host that cannot make a call must not leave the others alone in it. So it holds enough in hand to go on until they
    have heard.
    """
    in_hand: deque[Call] = deque()
    spare = 0 if jax.process_count() == 1 else 1 + hosts.Poll.DELAY
    with hosts.failing_together():
        while len(in_hand) < spare and (call := next(calls, None)):
            in_hand.append(call)
    while True:
        start = time.perf_counter()
        with stop.on_failure():
            if call := next(calls, None):
                in_hand.append(call)
        if not in_hand:
            return
        yield in_hand.popleft(), (time.perf_counter() - start) * journal.devices_are_idle()


def _noting_padding(name: str, programs: Programs) -> Programs:
    layout = programs.step.layout
    if padding := np.count_nonzero(layout.crop_numbers < 0):
        message = "%s: %d crops do not divide among %d device(s) and %d pass(es); %d masked ones pad them."
        log.info(message, name, layout.groups * layout.crops, layout.devices, layout.passes, padding)
    return programs
