"""Runs one stage to its end, from its newest checkpoint."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jiqa.data.pipeline import batches
from jiqa.engine.checkpoints import Checkpoints
from jiqa.engine.logs import MetricsLog, Progress
from jiqa.engine.optimizer import learning_rate
from jiqa.engine.predict import predictor
from jiqa.engine.stage import Stage
from jiqa.engine.step import State, Step, pad_groups, sharded
from jiqa.engine.weights import starting_variables, variable_shapes
from jiqa.errors import InputError
from jiqa.methods.method import Material, Method, Variables

log = logging.getLogger(__name__)
_HELD_OUT_CROPS_PER_DEVICE = 30


@dataclass(frozen=True)
class StageRun:
    name: str
    repeat: int
    stage: Stage[Method]
    network: nn.Module
    material: Material
    seed: int
    mesh: Mesh
    workdir: Path

    @cached_property
    def predict(self) -> Callable[[Variables, np.ndarray], np.ndarray]:
        return predictor(self.stage.method, self.network, self.mesh, _HELD_OUT_CROPS_PER_DEVICE)

    @cached_property
    def _step(self) -> Step:
        return Step(self.stage.method, self.network, self.stage.optimizer, self.stage.steps, self.stage.accumulate)

    def finish(self, given: Variables) -> tuple[Variables, dict[str, Any]]:
        """The trained variables, on the host, and the last row of the log. It starts from `given`, or resumes."""
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        shapes = jax.eval_shape(self._step.start, variable_shapes(self.network, self.material.crops.side))
        with Checkpoints(self.workdir / "checkpoints" / f"{self.name}-{self.repeat}") as checkpoints:
            state = checkpoints.restore(jax.tree.map(lambda shape: shape.update(sharding=everywhere), shapes))
            if state is None:
                key = jax.random.fold_in(jax.random.key(self.seed), 0)  # the steps fold in 1 and up
                variables = starting_variables(self.network, self.material.crops.side, key, given, self.stage.reset)
                state = jax.jit(self._step.start, out_shardings=everywhere)(variables)
            else:
                log.info("%s: resuming after step %d of %d", self.name, state.step, self.stage.steps)
            with closing(MetricsLog(self.workdir, self.name, self.repeat, int(state.step))) as metrics:
                if state.step < self.stage.steps:
                    state = self._train(state, checkpoints, metrics)
            checkpoints.keep_only_newest()
        return jax.device_get(state.variables), metrics.last

    def _train(self, state: State, checkpoints: Checkpoints, metrics: MetricsLog) -> State:
        stage, done = self.stage, int(state.step)
        update, key = sharded(self._step, self.mesh, donate=True), jax.random.key(self.seed)
        rate = learning_rate(stage.optimizer, stage.steps)
        pending, images, since = [], 0, time.perf_counter()
        with closing(Progress(self.name, done, stage.steps)) as progress, closing(self._batches(done)) as stream:
            for step, batch in enumerate(stream, start=done + 1):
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
                    step % every == 0 or step == stage.steps
                    for every in (stage.checkpoint_every, stage.validate_every, stage.log_every)
                )
                if not (save or validate or report or step == 1):
                    continue

                figures = _means(pending, progress)  # the only place that waits for the device
                if state.diverged_at:
                    raise InputError(self._divergence(int(state.diverged_at), checkpoints.newest()))
                seconds = time.perf_counter() - since
                figures |= {"learning_rate": float(rate(step - 1)), "images_per_second": images / seconds}
                progress.report(step, figures, seconds / len(pending))
                if validate and self.material.held_out:
                    figures |= stage.method.validate(partial(self.predict, state.variables), self.material)
                metrics.write(step, figures)
                if save:
                    checkpoints.save(step, state)
                pending, images, since = [], 0, time.perf_counter()
        return state

    def _batches(self, done: int) -> Any:
        method, steps = self.stage.method, range(done, self.stage.steps)
        draw = partial(method.draw, self.material)
        return batches(self.material.train, method.examples_per_step(), draw, seed=self.seed, steps=steps)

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
