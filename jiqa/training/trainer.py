"""One stage for some repeats: resumes each or starts it, has the loop train them, and gives their weights."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jiqa.models import Network
from jiqa.models.variables import Variables, output_count, starting_variables, variable_shapes
from jiqa.training.batch import Layout
from jiqa.training.checkpoints import Best, Checkpoint
from jiqa.training.logs import Trace
from jiqa.training.loop import Loop
from jiqa.training.placement import Placement
from jiqa.training.programs import Programs
from jiqa.training.record import RepeatRecord
from jiqa.training.repeat import Repeat
from jiqa.training.source import CropSource, FeedChoice, open_source
from jiqa.training.step import Step, starting_state
from jiqa.training.stopping import StopRequests
from jiqa.training.validation import Validation

log = logging.getLogger(__name__)


class Trained(NamedTuple):
    variables: Variables  # on the host
    summary: dict[str, Any]  # the log's row for the step that was kept


@dataclass(frozen=True)
class RunOptions:
    """What changes how a stage runs, and not its result."""

    workdir: Path
    devices: Mesh
    feed: FeedChoice
    stop_requests: StopRequests
    profile: bool = False
    names_repeats: bool = False  # in messages


class StageTrainer:
    """All of its `repeats` share their images on the devices, and each placement's compiled programs."""

    def __init__(self, name: str, network: Network, crop: int, repeats: Sequence[Repeat], options: RunOptions) -> None:
        self._name = name
        self._network = network
        self._crop = crop
        self.repeats = repeats
        self._stage = repeats[0].stage
        self._options = options
        self._programs: dict[Placement, Programs] = {}
        self._source: CropSource | None = None  # opened only if there is something to train
        self._start = jax.jit(partial(starting_state, self._stage.optimizer))

    def train(self, repeats: Sequence[Repeat], given: Mapping[int, Variables], placement: Placement) -> list[Trained]:
        """Train repeats side by side. Each resumes, or else starts from the variables `given` for its number."""
        with ExitStack() as held:
            records = [held.enter_context(closing(self._record(repeat))) for repeat in repeats]
            states = [record.restored or self._first_state(record.repeat, given) for record in records]
            if not all(record.is_finished() for record in records):
                states = self._run_loop(records, states, placement)
            return [self._trained(record, state) for record, state in zip(records, states, strict=True)]

    def programs(self, placement: Placement, source: CropSource) -> Programs:
        if placement not in self._programs:
            first = self.repeats[0]
            groups, crops = first.batch_shape
            layout = Layout(groups, crops, placement.width, self._stage.accumulate)
            if padding := np.count_nonzero(layout.crop_numbers < 0):
                message = "%s: %d crops do not divide among %d device(s) and %d pass(es); %d masked ones pad them."
                log.info(message, self._name, groups * crops, layout.devices, layout.passes, padding)
            step = Step(self._network, self._stage.optimizer, layout, first.sampler.recipe)
            self._programs[placement] = Programs(step, source, placement)
        return self._programs[placement]

    def close(self) -> None:
        """Give the devices' memory to the next stage."""
        if self._source and self._source.on_devices is not None:
            self._source.on_devices.delete()

    @cached_property
    def shapes(self) -> Checkpoint:
        return self._with_best(jax.eval_shape(self._start, variable_shapes(self._network, self._crop)))

    def _label(self, repeats: Sequence[Repeat]) -> str:
        numbers = ", ".join(str(repeat.number) for repeat in repeats)
        noun = "repeat" if len(repeats) == 1 else "repeats"
        return f"{self._name} ({noun} {numbers})" if self._options.names_repeats else self._name

    def _record(self, repeat: Repeat) -> RepeatRecord:
        return RepeatRecord(self._name, self._label([repeat]), repeat, self._options.workdir, self.shapes)

    def _first_state(self, repeat: Repeat, given: Mapping[int, Variables]) -> Checkpoint:
        key = jax.random.fold_in(jax.random.key(repeat.seed), 0)  # the steps fold in 1 and up
        variables = starting_variables(self._network, self._crop, key, given[repeat.number], self._stage.reset)
        return self._with_best(jax.device_get(self._start(variables)))

    def _with_best(self, state: Any) -> Checkpoint:
        keeps_best = self._stage.keep == "best_epoch"
        return Checkpoint(state, Best(np.int32(0), np.float32(np.inf), state.variables) if keeps_best else None)

    def _run_loop(
        self, records: list[RepeatRecord], states: list[Checkpoint], placement: Placement
    ) -> list[Checkpoint]:
        repeats = [record.repeat for record in records]
        idle = placement.slots - len(repeats)
        self._source = self._source or open_source(self._name, self._options.feed, self.repeats, self._options.devices)
        programs = self.programs(placement, self._source)
        validation = None
        if plans := [repeat.held_out for repeat in repeats + repeats[:1] * idle if repeat.held_out]:
            groups = max(len(repeat.held_out.crops.image) for repeat in self.repeats if repeat.held_out)
            outputs = output_count(self._network, self.shapes.state.variables, self._crop)
            validation = Validation(programs, plans, groups, outputs)
        name = f"{self._name}-{repeats[0].number}"
        trace = Trace(self._options.workdir, name, records[0].done, repeats[0].steps, self._options.profile)
        loop = Loop(programs, records, states + states[:1] * idle, validation, trace)
        loop.run(self._label(repeats), self._options.stop_requests)
        return [loop.result(slot) for slot in range(len(repeats))]

    def _trained(self, record: RepeatRecord, end: Checkpoint) -> Trained:
        record.checkpoints.keep_only_newest()
        state, best = end
        # The last checkpoint predates the last validation, if a stop cut that short.
        kept = best if best and best.step and best.loss <= (record.final_validation_loss() or 0) else state
        if best and state.step:
            log.info("%s: keeping step %d of %d, for its validation loss", record.label, kept.step, state.step)
        return Trained(kept.variables, record.metrics.summary(int(kept.step)))
