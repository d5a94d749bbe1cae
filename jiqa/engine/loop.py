"""Runs one stage to its end, from its newest checkpoint."""

import logging
import math
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jiqa.data.pipeline import batches
from jiqa.engine.checkpoints import Best, Checkpoint, Checkpoints
from jiqa.engine.logs import INITIAL, MetricsLog, Progress
from jiqa.engine.optimizer import learning_rate
from jiqa.engine.predict import Predictor
from jiqa.engine.stage import Stage
from jiqa.engine.step import Step, pad_groups, sharded
from jiqa.engine.weights import starting_variables, variable_shapes
from jiqa.errors import InputError
from jiqa.methods.material import Material
from jiqa.methods.method import Method, Variables
from jiqa.models import Network

log = logging.getLogger(__name__)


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

    @property
    def method(self) -> Method:
        return self.stage.method

    @cached_property
    def predict(self) -> Predictor:
        return Predictor(self.method, self.network, self.mesh)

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
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        shapes = jax.eval_shape(self._start, variable_shapes(self.network, self.material.crops.side))
        with Checkpoints(self.workdir / "checkpoints" / f"{self.name}-{self.repeat}") as checkpoints:
            now = checkpoints.restore(jax.tree.map(lambda shape: shape.update(sharding=everywhere), shapes))
            if now is None:
                key = jax.random.fold_in(jax.random.key(self.seed), 0)  # the steps fold in 1 and up
                variables = starting_variables(self.network, self.material.crops.side, key, given, self.stage.reset)
                now = jax.jit(self._start, out_shardings=everywhere)(variables)
            else:
                log.info("%s: resuming after step %d of %d", self.name, now.state.step, self._steps)
            with closing(MetricsLog(self.workdir, self.name, self.repeat, int(now.state.step))) as metrics:
                if now.state.step < self._steps:
                    now = self._train(now, checkpoints, metrics)
            checkpoints.keep_only_newest()
        kept = now.best if now.best and now.best.step else now.state
        if now.best:
            log.info("%s: keeping step %d of %d, for its validation loss", self.name, kept.step, self._steps)
        return jax.device_get(kept.variables), metrics.summary | {"kept_step": int(kept.step)}

    def _start(self, variables: Variables) -> Checkpoint:
        best = Best(np.int32(0), np.float32(np.inf), variables) if self.stage.keep == "best_epoch" else None
        return Checkpoint(self._step.start(variables), best)

    def _train(self, start: Checkpoint, checkpoints: Checkpoints, metrics: MetricsLog) -> Checkpoint:
        stage, state, best, done = self.stage, start.state, jax.tree.map(np.array, start.best), int(start.state.step)
        update, key = sharded(self._step, self.mesh, donate=True), jax.random.key(self.seed)
        rate = learning_rate(stage.optimizer, self._steps)
        initial = {} if done else self._validation(state.variables)
        pending, images, since, warnings = [], 0, time.perf_counter(), {""}
        with closing(Progress(self.name, done, self._steps)) as progress, closing(self._batches(done)) as stream:
            for step, batch in enumerate(stream, start=done + 1):
                batch["progress"] = np.full(len(batch["images"]), (step - 1) / self._steps, np.float32)
                groups = pad_groups(batch, self.mesh.size, stage.accumulate)
                if step == done + 1 and (padding := np.sum(groups.number < 0)):
                    log.warning(
                        "%s: %d groups do not divide among %d device(s) and %d pass(es); %d masked ones pad them.",
                        *(self.name, len(batch["images"]), self.mesh.size, stage.accumulate, padding),
                    )
                state, outputs = update(state, groups, key)
                pending.append(outputs)
                images += math.prod(batch["images"].shape[:-3])
                save, validate, report = (
                    step % every == 0 or step == self._steps
                    for every in (stage.checkpoint_every, stage.validate_every, stage.log_every)
                )
                competes = best is not None and self._ends_an_epoch(step)
                if not (save or validate or report or competes or step == 1):
                    continue

                figures = _means(pending, progress)  # the only place that waits for the device
                if state.diverged_at:
                    raise InputError(self._divergence(int(state.diverged_at), checkpoints.newest()))
                if (warning := self.method.trouble(figures)) not in warnings:
                    log.warning("%s: at step %d, %s", self.name, step, warning)
                    warnings.add(warning)
                seconds = time.perf_counter() - since
                figures |= {"learning_rate": float(rate(step - 1)), "images_per_second": images / seconds}
                progress.report(step, figures, seconds / len(pending))
                if step == 1:
                    figures |= {INITIAL + name: value for name, value in initial.items() if "/" not in name}
                if validate or competes:
                    figures |= self._validation(state.variables)
                if competes and (loss := np.float32(figures["validation_loss"])) < best.loss:
                    best = jax.tree.map(np.array, Best(np.int32(step), loss, state.variables))
                metrics.write(step, figures)
                if save:
                    checkpoints.save(step, Checkpoint(state, best))
                pending, images, since = [], 0, time.perf_counter()
        return Checkpoint(state, best)

    def _batches(self, done: int) -> Any:
        draw, steps = partial(self.method.draw, self.material), range(done, self._steps)
        return batches(self._items, self.method.items_per_step(), draw, seed=self.seed, steps=steps)

    def _ends_an_epoch(self, step: int) -> bool:
        per_step = self.method.items_per_step()
        return step == self._steps or step * per_step % len(self._items) < per_step

    def _validation(self, variables: Variables) -> dict[str, float]:
        return self.method.validate(partial(self.predict, variables), self.material) if self.material.held_out else {}

    def _divergence(self, step: int, checkpoint: Path | None) -> str:
        kept = f"The last good checkpoint is {checkpoint}." if checkpoint else "No checkpoint had been saved yet."
        return (
            f"Stage '{self.name}' stopped: the loss or its gradient is not finite at step {step}. {kept} "
            f"Start again with a lower --config.{self.name}.optimizer.rate."
        )


def _means(pending: list[dict[str, jax.Array]], progress: Progress) -> dict[str, float]:
    rows = []
    for outputs in pending:
        rows.append(jax.device_get(outputs))
        progress.advance()
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
