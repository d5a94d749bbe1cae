"""The compiled programs of a stage. Each is written for one row of a `Placement`, and serves all repeats."""

from typing import Any, NamedTuple

import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.devices import AXIS
from jiqa.models.variables import Variables
from jiqa.parts.objective import Metrics
from jiqa.parts.sampler import Labels
from jiqa.scoring.batching import outputs_of
from jiqa.training.batch import Inputs
from jiqa.training.checkpoints import Best
from jiqa.training.feed import Steps
from jiqa.training.placement import STACK, Placement
from jiqa.training.source import CropSource
from jiqa.training.step import State, Step, Task, distorted_images, numbered_keys


class Table(flax.struct.PyTreeNode):
    """Metrics as one array, which is one copy to the host. A dict would also lose their order."""

    values: Any  # [..., metrics]
    names: tuple[str, ...] = flax.struct.field(pytree_node=False)

    @classmethod
    def of(cls, metrics: Metrics) -> "Table":
        return cls(jnp.array(list(metrics.values()), jnp.float32), tuple(metrics))

    def of_slot(self, slot: int) -> dict[str, np.ndarray]:
        """One slot's metrics, on the host. This waits for the call to end."""
        return dict(zip(self.names, np.asarray(self.values)[slot].T, strict=True))


class Chunk(NamedTuple):
    """One device's part of some held-out crops."""

    inputs: Inputs
    first: Any  # the number of the whole chunk's first crop


class HeldOut(NamedTuple):
    labels: Labels
    real: Any  # [groups, crops], False for the groups that pad it


class Programs:
    def __init__(self, step: Step, source: CropSource, placement: Placement) -> None:
        self.step = step
        self.source = source
        self.placement = placement
        self.train = placement.program(self._train)
        self.predict = placement.program(self._predict)
        self.validate = placement.program(self._validate)

    def _train(self, atlas: Any, state: State, steps: Steps, task: Task) -> tuple[State, Table]:
        """Many steps, with each one's metrics.

        The loop's length is an argument. A `scan` would compile again for each length, and the distances between
        epochs, saves and the end all differ.
        """
        is_stacked = self.placement.stack > 1

        @jax.jit  # so that it is traced once
        def one_step(atlas: Any, state: State, steps: Steps, task: Task, index: Array) -> tuple[State, Table]:
            batch = jax.tree.map(lambda values: jax.lax.dynamic_index_in_dim(values, index, 0, False), steps.batches)
            stepped, metrics = self.step(
                state, batch._replace(inputs=self.source.with_pixels(atlas, batch.inputs)), task
            )
            if is_stacked:  # the others in the stack may have further to go
                stepped = jax.tree.map(lambda new, old: jnp.where(index < steps.count, new, old), stepped, state)
            return stepped, Table.of(metrics)

        def advance(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, history = carry
            state, table = one_step(atlas, state, steps, task, index)
            return state, jax.lax.dynamic_update_index_in_dim(history, table.values, index, 0)

        count = jax.lax.pmax(steps.count, STACK) if is_stacked else steps.count
        _, table = jax.eval_shape(one_step, atlas, state, steps, task, count)
        history = jnp.zeros((len(steps.batches.inputs.images), len(table.names)), jnp.float32)
        state, history = jax.lax.fori_loop(jnp.int32(0), count, advance, (state, history))
        return state, Table(history, table.names)

    def _predict(self, atlas: Any, outputs: Array, variables: Variables, chunk: Chunk) -> tuple[Array, None]:
        """Write one chunk's outputs into those of all held-out crops."""
        inputs = self.source.with_pixels(atlas, chunk.inputs)
        share = len(inputs.images)
        numbers = chunk.first + share * jax.lax.axis_index(AXIS) + jnp.arange(share)
        images = distorted_images(inputs, self.step.recipe, numbered_keys(jax.random.key(0), numbers))
        own = outputs_of(self.step.network, variables, images, inputs.references)
        whole = jax.lax.all_gather(own, AXIS, tiled=True) if self.placement.width > 1 else own
        return jax.lax.dynamic_update_slice_in_dim(outputs, whole, chunk.first, 0), None

    def _validate(
        self, _: None, best: Best | None, state: State, task: Task, outputs: Array, held_out: HeldOut, candidate: Array
    ) -> tuple[Best | None, Table]:
        """The held-out metrics. If this step is a `candidate` for the best epoch, and is the best so far, keep it."""
        outputs = outputs[: held_out.real.size].reshape(*held_out.real.shape, -1)
        with jax.default_matmul_precision("highest"):
            metrics = task.objective.validate(outputs, held_out.labels, held_out.real[:, 0])
        if best is not None:
            this = Best(state.step, metrics["validation_loss"], state.variables)
            is_better = candidate & (this.loss < best.loss)
            best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), this, best)
        return best, Table.of(metrics)
