"""Runs one stage to its end, from its newest checkpoint."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jiqa.engine.checkpoints import Best, Checkpoint, Checkpoints
from jiqa.engine.devices import local_mesh
from jiqa.engine.feed import Feed
from jiqa.engine.logs import INITIAL, MetricsLog, Progress, Trace
from jiqa.engine.predict import on_all_hosts, predictor
from jiqa.engine.stage import Stage
from jiqa.engine.step import Figures, State, Step, sharded
from jiqa.engine.stopping import stop_requests
from jiqa.engine.weights import starting_variables, variable_shapes
from jiqa.errors import InputError
from jiqa.methods.material import Material, Predict
from jiqa.methods.method import Method, Variables
from jiqa.models import Network

log = logging.getLogger(__name__)
_STEPS_QUEUED_ON_CPUS = 8  # several CPU devices share threads, and deadlock when a full queue takes one


@dataclass(frozen=True)
class StageRun:
    name: str
    repeat: int
    stage: Stage[Method]
    network: Network
    material: Material
    seed: int
    mesh: Mesh
    workdir: Path
    profile: bool = False

    @property
    def method(self) -> Method:
        return self.stage.method

    def predict(self, variables: Variables) -> Predict:
        return on_all_hosts(self._predictor(variables))

    @cached_property
    def _predictor(self) -> Callable[[Variables], Predict]:
        return predictor(self.method, self.network, self.mesh if jax.process_count() == 1 else local_mesh())

    @cached_property
    def _items(self) -> Sequence[Any]:
        return self.method.items(self.material)

    @cached_property
    def _steps(self) -> int:
        return self.stage.length(len(self._items))

    @cached_property
    def _step(self) -> Step:
        return Step(self.method, self.network, self.stage.optimizer, max(self._steps, 1), self.stage.accumulate)

    def finish(self, given: Variables) -> tuple[Variables, dict[str, Any]]:
        """The trained variables, on the host, and a summary of the log. It starts from `given`, or resumes."""
        shapes = jax.eval_shape(self._start, variable_shapes(self.network, self.material.crops.side))
        with closing(Checkpoints(self.workdir / "checkpoints" / f"{self.name}-{self.repeat}")) as checkpoints:
            now = checkpoints.restore(shapes)
            if now is None:
                key = jax.random.fold_in(jax.random.key(self.seed), 0)  # the steps fold in 1 and up
                variables = starting_variables(self.network, self.material.crops.side, key, given, self.stage.reset)
                now = jax.device_get(jax.jit(self._start)(variables))
            else:
                log.info("%s: resuming after step %d of %d", self.name, now.state.step, self._steps)
            with closing(MetricsLog(self.workdir, self.name, self.repeat, int(now.state.step))) as metrics:
                if now.state.step < self._steps:
                    now = self._train(now, checkpoints, metrics)
            checkpoints.keep_only_newest()
        kept = now.best if now.best and now.best.step else now.state
        if now.best and self._steps:
            log.info("%s: keeping step %d of %d, for its validation loss", self.name, kept.step, self._steps)
        return jax.device_get(kept.variables), metrics.summary(int(kept.step))

    def _start(self, variables: Variables) -> Checkpoint:
        best = Best(np.int32(0), np.float32(np.inf), variables) if self.stage.keep == "best_epoch" else None
        return Checkpoint(self._step.start(variables), best)

    def _train(self, start: Checkpoint, checkpoints: Checkpoints, metrics: MetricsLog) -> Checkpoint:
        stage, best, warnings = self.stage, start.best, {""}
        initial = {} if start.state.step else self._validation(start.state.variables)
        for step, state, figures, stop in self._pauses(start.state):
            if diverged_at := int(state.diverged_at):
                raise InputError(self._divergence(diverged_at, checkpoints.newest()))
            if (warning := self.method.trouble(figures)) not in warnings:
                log.warning("%s: at step %d, %s", self.name, step, warning)
                warnings.add(warning)
            if step == 1:
                figures |= {INITIAL + name: value for name, value in initial.items() if "/" not in name}
            if self._is_due(step, stage.validate_every) or self._competes(step):
                figures |= self._validation(state.variables)
            if best and self._competes(step) and (loss := np.float32(figures["validation_loss"])) < best.loss:
                best = jax.tree.map(np.array, Best(np.int32(step), loss, state.variables))
            metrics.write(step, figures)
            if stop or self._is_due(step, stage.checkpoint_every):
                checkpoints.save(step, Checkpoint(state, best))
            if stop:
                log.warning("%s: stopped, and saved step %d. The same command resumes.", self.name, step)
                raise stop
        return Checkpoint(state, best)

    def _pauses(self, start: State) -> Iterator[tuple[int, State, dict[str, float], BaseException | None]]:
        """Queues steps, and waits for the device only where something is due: there it yields the step, the state,
        the mean figures since the last pause, and any cause to stop for."""
        done, stage = int(start.step), self.stage
        update = sharded(self._step, self.mesh, donate=True)
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        state = jax.make_array_from_process_local_data(everywhere, start)
        key = jax.jit(jax.random.key, out_shardings=everywhere)(self.seed)
        intervals = stage.log_every, stage.validate_every, stage.checkpoint_every
        on_several_cpus = self.mesh.size > 1 and self.mesh.devices.flat[0].platform == "cpu"
        pending: list[Figures] = []
        with (
            closing(Progress(self.name, done, self._steps)) as progress,
            closing(self._feed(done)) as feed,
            closing(Trace(self.workdir, f"{self.name}-{self.repeat}", done, self._steps, self.profile)) as trace,
            stop_requests() as stop_request,
        ):
            since, groups = time.perf_counter(), feed.take()
            images = feed.group_count * math.prod(groups.batch["images"].shape[1:-3]) if groups else 0
            for step in range(done + 1, self._steps + 1):
                with trace.step(step, pending):
                    state, outputs = update(state, groups, key)
                    pending.append(outputs)
                    groups = feed.take(running=outputs["loss"])
                if on_several_cpus and len(pending) > _STEPS_QUEUED_ON_CPUS:
                    jax.block_until_ready(pending[-1 - _STEPS_QUEUED_ON_CPUS])
                stop = feed.failure or stop_request()
                if stop or step == 1 or self._competes(step) or any(map(partial(self._is_due, step), intervals)):
                    figures, seconds = _summary(pending, progress), time.perf_counter() - since
                    figures["images_per_second"] = images * len(pending) / seconds
                    figures["input_wait"] = feed.idle_seconds / seconds
                    progress.report(step, figures, seconds / len(pending))
                    yield step, state, figures, stop
                    pending, feed.idle_seconds, since = [], 0.0, time.perf_counter()

    def _feed(self, done: int) -> Feed:
        passes = self.stage.accumulate
        feed = Feed(self.method, self.material, self._items, self.mesh, passes, self.seed, range(done, self._steps))
        if feed.padding:
            log.warning(
                "%s: %d groups do not divide among %d device(s) and %d pass(es); %d masked ones pad them.",
                *(self.name, feed.group_count, self.mesh.size, passes, feed.padding),
            )
        return feed

    def _is_due(self, step: int, every: int) -> bool:
        return step % every == 0 or step == self._steps

    def _competes(self, step: int) -> bool:
        """Whether the best epoch is kept, and this step ends one."""
        per_step = self.method.items_per_step()
        ends_an_epoch = step == self._steps or step * per_step % len(self._items) < per_step
        return self.stage.keep == "best_epoch" and ends_an_epoch

    def _validation(self, variables: Variables) -> dict[str, float]:
        return self.method.validate(self.predict(variables), self.material) if self.material.held_out else {}

    def _divergence(self, step: int, checkpoint: Path | None) -> str:
        kept = f"The last good checkpoint is {checkpoint}." if checkpoint else "No checkpoint had been saved yet."
        return (
            f"Stage '{self.name}' stopped: the loss or its gradient is not finite at step {step}. {kept} "
            f"Start again with a lower --config.{self.name}.optimizer.rate."
        )


def _summary(pending: list[Figures], progress: Progress) -> dict[str, float]:
    rows = []
    for outputs in pending:
        rows.append(jax.device_get(outputs))
        progress.advance()
    means = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
    return means | {"learning_rate": float(rows[-1]["learning_rate"])}
