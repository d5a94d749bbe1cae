"""The training step: a function of one device's share of the batch, which runs under the axis `AXIS`.

Only the network's outputs, the gradients and batch norm's sums cross devices.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jiqa.distortions import Distortion
from jiqa.distortions.distortion import apply_pointwise
from jiqa.models import Network
from jiqa.models.layers import Training
from jiqa.models.variables import Variables
from jiqa.parts.objective import Metrics, Objective
from jiqa.parts.sampler import Labels
from jiqa.support.devices import AXIS
from jiqa.training.batch import Batch, Inputs, Layout
from jiqa.training.optimizer import Optimizer, build_optimizer, learning_rate, rate_factors


class State(NamedTuple):
    step: Any  # updates made so far
    variables: Variables
    optimizer: optax.OptState


class Task(NamedTuple):
    """What repeats differ in. It goes in as arrays, so that they share one compiled program."""

    objective: Objective
    seed: Any
    steps: Any


class _Pass(NamedTuple):
    inputs: Inputs
    crop_numbers: Array
    labels: Labels
    group_numbers: Array


@dataclass(frozen=True, eq=False)
class Step:
    """One update of `network`. With several passes in the layout, gradients are accumulated."""

    network: Network
    optimizer: Optimizer
    layout: Layout
    recipe: Sequence[Distortion] = ()

    def __call__(self, state: State, batch: Batch, task: Task) -> tuple[State, Metrics]:
        params = state.variables["params"]
        metrics, gradient, statistics = self.gradient(state, batch, task)
        updates, optimizer = build_optimizer(self.optimizer, task.steps).update(gradient, state.optimizer, params)
        variables = {"params": optax.apply_updates(params, updates), **statistics}
        metrics["gradient_norm"] = optax.tree.norm(gradient)
        metrics["learning_rate"] = jnp.asarray(learning_rate(self.optimizer, task.steps)(state.step))
        return State(state.step + 1, variables, optimizer), metrics

    def gradient(self, state: State, batch: Batch, task: Task) -> tuple[Metrics, Any, Variables]:
        """The whole batch's mean metrics, the loss's gradient, and the new batch statistics."""
        params = state.variables["params"]
        statistics = {name: values for name, values in state.variables.items() if name != "params"}
        key = jax.random.fold_in(jax.random.key(task.seed), state.step + 1)  # 0 is for the starting weights
        passes = self._passes(batch, progress=state.step / task.steps)
        one_pass = jax.grad(self._share_of_loss, has_aux=True)

        def accumulate(carry: Any, part: _Pass) -> tuple[Any, Metrics]:
            total, statistics = carry
            gradient, (metrics, statistics) = one_pass(params, statistics, part, task.objective, key)
            return (optax.tree.add(total, gradient), statistics), metrics

        if self.layout.passes == 1:
            only = jax.tree.map(lambda values: values[0], passes)
            gradient, (metrics, statistics) = one_pass(params, statistics, only, task.objective, key)
        else:
            start = (optax.tree.zeros_like(params), statistics)
            (gradient, statistics), by_pass = jax.lax.scan(accumulate, start, passes)
            metrics = jax.tree.map(jnp.sum, by_pass)
        if self.layout.devices > 1:  # a CPU would copy them even alone
            gradient = jax.lax.psum(gradient, AXIS)
        return metrics, gradient, statistics

    def _passes(self, batch: Batch, progress: Array) -> _Pass:
        """Arrays with a row for each pass."""
        layout = self.layout
        labels = batch.labels | {"progress": jnp.full(layout.groups, progress)}
        device = jax.lax.axis_index(AXIS) if layout.devices > 1 else 0
        return _Pass(
            inputs=jax.tree.map(lambda values: values.reshape(layout.passes, -1, *values.shape[1:]), batch.inputs),
            crop_numbers=jnp.asarray(layout.crop_numbers)[device],
            labels=jax.tree.map(lambda values: jnp.asarray(values)[layout.group_numbers.clip(0)], labels),
            group_numbers=jnp.asarray(layout.group_numbers),
        )

    def _share_of_loss(
        self, params: Any, statistics: Variables, part: _Pass, objective: Objective, key: Array
    ) -> tuple[Array, tuple[Metrics, Variables]]:
        factors = rate_factors(self.optimizer, params)
        params = jax.tree.map(lambda p, factor: p if factor else jax.lax.stop_gradient(p), params, factors)
        distortion_key, dropout_key, loss_key = jax.random.split(key, 3)
        images = distorted_images(part.inputs, self.recipe, numbered_keys(distortion_key, part.crop_numbers))
        training = Training(numbered_keys(dropout_key, part.crop_numbers), part.crop_numbers >= 0, AXIS)
        outputs, updated = self.network.apply(
            {"params": params, **statistics}, images, part.inputs.references, train=training, mutable=list(statistics)
        )
        outputs = self._of_all_devices(outputs)[: len(part.group_numbers) * self.layout.crops]
        outputs = outputs.reshape(len(part.group_numbers), self.layout.crops, -1)
        by_group = objective.loss(outputs, part.labels, numbered_keys(loss_key, part.group_numbers))
        mask = part.group_numbers >= 0
        metrics = {name: jnp.sum(values, where=mask) / self.layout.groups for name, values in by_group.items()}
        return metrics["loss"], (metrics, dict(updated))

    def _of_all_devices(self, outputs: Array) -> Array:
        """Every device works out the whole loss, and takes its gradient through its own outputs alone."""
        if self.layout.devices == 1:
            return outputs
        everyones = jax.lax.all_gather(jax.lax.stop_gradient(outputs), AXIS)
        is_own = jnp.arange(self.layout.devices) == jax.lax.axis_index(AXIS)
        return jnp.where(is_own[:, None, None], outputs[None], everyones).reshape(-1, outputs.shape[-1])


def starting_state(optimizer: Optimizer, variables: Variables) -> State:
    return State(jnp.int32(0), variables, build_optimizer(optimizer, steps=1).init(variables["params"]))


def numbered_keys(key: Array, numbers: Array) -> Array:
    """Keys that follow a crop's or a group's number, so that neither devices nor passes change the random draws."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)


def distorted_images(inputs: Inputs, recipe: Sequence[Distortion], keys: Array) -> Array:
    if inputs.distortion is None:
        return jnp.asarray(inputs.images)
    return apply_pointwise(recipe, inputs.images, inputs.distortion, inputs.level, keys)


def sharded(function: Callable[..., Any], mesh: Mesh, *, donate: bool = False) -> Any:
    """Jit a single `function(state, batch, task)`, for a batch that its layout has `divided` among these devices."""
    specs = (PartitionSpec(), Batch(PartitionSpec(AXIS), PartitionSpec()), PartitionSpec())  # type: ignore[arg-type]
    return jax.jit(
        jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False),
        in_shardings=jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs),
        donate_argnums=(0,) if donate else (),
    )
