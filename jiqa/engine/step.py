"""The training step: one function of one device's share, run over all devices by `jit` or `pmap`.

A batch is a dict of arrays whose first axis counts groups (a ranked block, a pair, an image). A group is never
divided, so only gradients and batch-norm sums cross devices.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jiqa.engine.devices import AXIS
from jiqa.engine.optimizer import Optimizer, build_optimizer, learning_rate, rate_factors
from jiqa.methods.method import Batch, Method, Variables
from jiqa.models.layers import Training

Figures: TypeAlias = dict[str, Array]


class State(NamedTuple):
    step: Array  # updates made so far
    variables: Variables
    optimizer: optax.OptState
    diverged_at: Array  # the first step whose loss or gradient was not finite, else 0


class Groups(NamedTuple):
    """A batch that has been padded to divide among devices and passes."""

    batch: Batch
    number: Any  # each group's place in the unpadded batch, and -1 for padding


def group_order(count: int, devices: int, passes: int = 1) -> np.ndarray:
    """The `Groups.number` under which pass p holds the same groups on any number of devices."""
    per_pass = -(-count // passes)
    number = np.full((passes, -(-per_pass // devices) * devices), -1, np.int32)
    for row, members in zip(number, np.array_split(np.arange(count), passes), strict=True):
        row[: len(members)] = members
    return number.reshape(passes, devices, -1).swapaxes(0, 1).ravel()


def pad_groups(batch: Batch, devices: int, passes: int = 1) -> Groups:
    order = group_order(len(batch["images"]), devices, passes)
    return Groups({name: values[np.maximum(order, 0)] for name, values in batch.items()}, order)


@dataclass(frozen=True, eq=False)
class Step:
    """One update of `network` by `method`. With `passes` above 1, gradients are accumulated."""

    method: Method
    network: nn.Module
    optimizer: Optimizer
    steps: int
    passes: int = 1

    def start(self, variables: Variables) -> State:
        optimizer_state = build_optimizer(self.optimizer, self.steps).init(variables["params"])
        return State(jnp.int32(0), variables, optimizer_state, jnp.int32(0))

    def gradient(self, variables: Variables, groups: Groups, key: Array) -> tuple[Figures, Any, Variables]:
        """The whole batch's mean figures, the loss's gradient, and the new batch statistics. Runs under `AXIS`."""
        params = variables["params"]
        statistics = {name: values for name, values in variables.items() if name != "params"}
        count = jax.lax.psum(jnp.sum(groups.number >= 0), AXIS)
        one_pass = jax.grad(self._share_of_loss, has_aux=True)

        def accumulate(carry: Any, part: Groups) -> tuple[Any, Figures]:
            gradient, (figures, statistics) = one_pass(params, carry[1], part, key, count)
            return (optax.tree.add(carry[0], gradient), statistics), figures

        if self.passes == 1:
            gradient, (figures, statistics) = one_pass(params, statistics, groups, key, count)
        else:
            parts = jax.tree.map(lambda x: x.reshape(self.passes, -1, *x.shape[1:]), groups)
            (gradient, statistics), by_pass = jax.lax.scan(
                accumulate, (optax.tree.zeros_like(params), statistics), parts
            )
            figures = jax.tree.map(jnp.sum, by_pass)
        if jax.lax.axis_size(AXIS) > 1:  # a CPU would copy them even alone
            figures, gradient = jax.lax.psum((figures, gradient), AXIS)
        return figures, gradient, statistics

    def _share_of_loss(
        self, params: Any, statistics: Variables, groups: Groups, key: Array, count: Array
    ) -> tuple[Array, tuple[Figures, Variables]]:
        factors = rate_factors(self.optimizer, params)
        params = jax.tree.map(lambda p, factor: p if factor else jax.lax.stop_gradient(p), params, factors)
        real = groups.number >= 0
        # Keys follow the group's number, so neither devices nor passes change the random draws.
        keys = jax.vmap(lambda number: jax.random.split(jax.random.fold_in(key, number)))(groups.number)

        def forward(images: Array, references: Array | None = None) -> Array:
            nonlocal statistics
            per_group = math.prod(images.shape[1:-3])
            image_keys = jax.vmap(lambda key: jax.random.split(key, per_group))(keys[:, 0]).ravel()
            training = Training(image_keys, jnp.repeat(real, per_group), AXIS)
            outputs, updated = self.network.apply(
                {"params": params, **statistics}, images, references, train=training, mutable=list(statistics)
            )
            statistics = dict(updated)
            return outputs

        by_group = self.method.loss(forward, groups.batch, keys[:, 1])
        figures = {name: jnp.sum(values, where=real) / count for name, values in by_group.items()}
        return figures["loss"], (figures, statistics)

    def __call__(self, state: State, groups: Groups, key: Array) -> tuple[State, Figures]:
        """Runs under the axis `AXIS`: give it to `jax.pmap`, or use `sharded`."""
        params, step = state.variables["params"], state.step + 1
        figures, gradient, statistics = self.gradient(state.variables, groups, jax.random.fold_in(key, step))
        norm = optax.tree.norm(gradient)
        updates, optimizer_state = build_optimizer(self.optimizer, self.steps).update(gradient, state.optimizer, params)
        variables = {"params": optax.apply_updates(params, updates), **statistics}
        diverged = (state.diverged_at == 0) & ~jnp.isfinite(figures["loss"] + norm)
        figures |= {"gradient_norm": norm, "learning_rate": learning_rate(self.optimizer, self.steps)(state.step)}
        return State(step, variables, optimizer_state, jnp.where(diverged, step, state.diverged_at)), figures


def sharded(function: Callable[..., Any], mesh: Mesh, *, donate: bool = False) -> Any:
    """Jit `function(state, groups, key)` with the groups divided among the mesh's devices, and the rest copied."""
    specs = (PartitionSpec(), PartitionSpec(AXIS), PartitionSpec())
    return jax.jit(
        jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False),
        in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs),
        donate_argnums=(0,) if donate else (),
    )
