"""The compiled programs of a stage. Each is written for one device of a `Placement`, and serves all repeats.

None has a loop of traced length, at whose every turn a GPU's host would wait for the device.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.models import Network
from jiqa.models.variables import Variables
from jiqa.parts.objective import Metrics
from jiqa.parts.sampler import Labels
from jiqa.scoring.batching import outputs_of
from jiqa.support.devices import AXIS, device_profile
from jiqa.training.batch import Batch, Inputs, Layout
from jiqa.training.checkpoints import Best
from jiqa.training.placement import Placement
from jiqa.training.repeat import Repeat
from jiqa.training.source import CropSource
from jiqa.training.step import State, Step, Task, distorted_images, numbered_keys


class PackedMetrics(flax.struct.PyTreeNode):
    """Metrics as one array, which is one copy to the host. A dict would also lose their order."""

    values: Any  # [..., metrics]
    names: tuple[str, ...] = flax.struct.field(pytree_node=False)

    @classmethod
    def of(cls, metrics: Metrics) -> "PackedMetrics":
        return cls(jnp.array(list(metrics.values()), jnp.float32), tuple(metrics))

    def of_run(self, run: int) -> dict[str, Any]:
        """One run's metrics, on the host. This waits for the call to end."""
        return dict(zip(self.names, np.asarray(self.values)[run].T, strict=True))


class Steps(NamedTuple):
    """A call's work for one device."""

    batches: Batch  # with a leading axis of the call's length
    mask: Any  # False for the steps that pad it, which change nothing


class Chunk(NamedTuple):
    """One device's part of some held-out crops."""

    inputs: Inputs
    first: Any  # the number of the whole chunk's first crop


class HeldOut(NamedTuple):
    labels: Labels
    mask: Any  # [groups, crops], False for the groups that pad it


@dataclass(frozen=True, eq=False)
class Programs:
    step: Step
    source: CropSource
    placement: Placement
    length: int  # the steps in a call

    @cached_property
    def atlas(self) -> Any:
        return None if self.source.streams else self.placement.on_mesh(self.source.on_devices)

    @cached_property
    def train(self) -> Any:
        """`(atlas, state, steps, task) -> (state, each step's metrics)`"""

        def train_steps(atlas: Any, state: State, steps: Steps, task: Task) -> tuple[State, PackedMetrics]:
            def advance(state: State, one: Steps) -> tuple[State, PackedMetrics]:
                batch = one.batches._replace(inputs=self.source.with_pixels(atlas, one.batches.inputs))
                stepped, metrics = self.step(state, batch, task)
                return _where(one.mask, stepped, state), PackedMetrics.of(metrics)

            return jax.lax.scan(advance, state, steps)

        return self.placement.jit(train_steps)

    @cached_property
    def predict(self) -> Any:
        """Writes one chunk's outputs into those of all held-out crops. Its report only tells when it has ended."""

        def predict(atlas: Any, outputs: Array, variables: Variables, chunk: Chunk) -> tuple[Array, Array]:
            inputs = self.source.with_pixels(atlas, chunk.inputs)
            share = len(inputs.images)
            numbers = chunk.first + share * jax.lax.axis_index(AXIS) + jnp.arange(share)
            images = distorted_images(inputs, self.step.recipe, numbered_keys(jax.random.key(0), numbers))
            own = outputs_of(self.step.network, variables, images, inputs.references)
            whole = jax.lax.all_gather(own, AXIS, tiled=True) if self.placement.devices_per_run > 1 else own
            return jax.lax.dynamic_update_slice_in_dim(outputs, whole, chunk.first, 0), whole[0, 0]

        return self.placement.jit(predict)

    @cached_property
    def validate(self) -> Any:
        """Gives the held-out metrics. If the step is a candidate for the best epoch, and the best so far, keeps it."""

        def validate(
            _: None, best: Best | None, state: State, task: Task, outputs: Array, held_out: HeldOut, is_candidate: Array
        ) -> tuple[Best | None, PackedMetrics]:
            outputs = outputs[: held_out.mask.size].reshape(*held_out.mask.shape, -1)
            with jax.default_matmul_precision("highest"):
                metrics = task.objective.validate(outputs, held_out.labels, held_out.mask[:, 0])
            if best is not None:
                this = Best(state.step, metrics["validation_loss"], state.variables)
                best = _where(is_candidate & (this.loss < best.loss), this, best)
            return best, PackedMetrics.of(metrics)

        return self.placement.jit(validate)


def compile_steps(network: Network, repeats: Sequence[Repeat], source: CropSource, placement: Placement) -> Programs:
    """The programs that train any of a stage's repeats under this placement. Each compiles at its first call."""
    first = repeats[0]
    layout = Layout(*first.batch_shape, placement.devices_per_run, first.stage.accumulate)
    step = Step(network, first.stage.optimizer, layout, first.sampler.recipe)
    pixels = layout.crop_numbers[0].size * math.prod(source.size) * (1 + network.needs_reference)
    profile = device_profile(placement.devices)
    most_pixels = profile.streamed_pixels_per_training_call if source.streams else profile.pixels_per_training_call
    longest = min(most_pixels // pixels, profile.steps_per_call)
    stretches = np.concatenate([np.diff(repeat.pauses, prepend=0) for repeat in repeats])
    return Programs(step, source, placement, call_length(stretches, longest, profile.call_overhead_pixels / pixels))


def call_length(stretches: np.ndarray, longest: int, overhead: float) -> int:
    """The length of call that gets through these stretches of steps soonest, where a call costs `overhead` steps.

    The last call of a stretch is padded. One length means one compilation, and the same code for every step wherever a
    run was resumed. It is 1 only if it must be: XLA would drop the loop, and might round otherwise.
    """
    lengths = np.arange(2, longest + 1) if longest > 1 else np.ones(1, int)
    stretches, counts = np.unique(stretches, return_counts=True)
    calls = counts @ np.ceil(stretches[:, None] / lengths[None])
    return int(lengths[np.argmin(calls * (lengths + overhead))])


def _where(condition: Array, new: Any, old: Any) -> Any:
    """This fuses with the update, which reads the old values anyway. For a branch, a GPU's host would have to wait."""
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), new, old)
