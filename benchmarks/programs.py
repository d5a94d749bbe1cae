"""The programs that training and scoring run, traced for any devices. Those need only be described."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.presets import SCORERS, PresetStep, preset_scoring, preset_step
from jiqa.devices import AXIS
from jiqa.models import DISTS, LPIPS, Network
from jiqa.models.perceptual.distance import Distance
from jiqa.models.variables import variable_shapes
from jiqa.scoring.batching import call_program, chunking, outputs_of
from jiqa.training.step import sharded, starting_state

SCORING_CASES = tuple(f"{network}/score" for network in SCORERS)
PERCEPTUAL_LOSSES = {
    "lpips_alex/loss": LPIPS(dtype=jnp.bfloat16),
    "lpips_vgg/loss": LPIPS("vgg", dtype=jnp.bfloat16),
    "dists/loss": DISTS(dtype=jnp.bfloat16),
}


class Traced(NamedTuple):
    program: Any
    images: int  # in one call, without padding
    real_share: float = 1.0  # of the images that it works on; the rest is padding


def traced_case(case: str, mesh: Mesh) -> Traced:
    """CONFIG:PRESET/STAGE or METRIC/loss in bfloat16, or NETWORK/score in float32."""
    if case in PERCEPTUAL_LOSSES:
        return traced_loss(PERCEPTUAL_LOSSES[case], mesh)
    if case in SCORING_CASES:
        return traced_scoring(*preset_scoring(*SCORERS[case.removesuffix("/score")]), mesh)
    return traced_step(preset_step(case, jnp.bfloat16).at_rate(1e-3), mesh)  # so that more presets share a program


def traced_step(preset: PresetStep, mesh: Mesh) -> Traced:
    step, batch = preset.on(mesh.size)
    state = jax.eval_shape(partial(starting_state, step.optimizer), variable_shapes(step.network, preset.crop))
    program = sharded(step, mesh, donate=True).trace(state, batch, preset.task)
    is_real = step.layout.crop_numbers >= 0
    return Traced(program, int(is_real.sum()), float(is_real.mean()))


def traced_scoring(network: Network, size: tuple[int, ...], mesh: Mesh) -> Traced:
    """One chunk."""
    count = chunking(mesh, math.prod(size)).crops
    divided = NamedSharding(mesh, PartitionSpec(AXIS))
    chunk = (jax.ShapeDtypeStruct((count, *size, 3), np.uint8, sharding=divided),) * (1 + network.needs_reference)
    return Traced(call_program(outputs_of, network, mesh).trace(variable_shapes(network, size[0]), [chunk], 1), count)


def traced_loss(metric: Distance, mesh: Mesh) -> Traced:
    """With its gradient, for 32 pairs of 256x256."""
    images = jax.ShapeDtypeStruct((32, 256, 256, 3), np.float32, sharding=NamedSharding(mesh, PartitionSpec(AXIS)))
    variables = jax.eval_shape(metric.init, jax.random.key(0), images, images)
    loss = jax.value_and_grad(lambda *arguments: jnp.mean(jnp.asarray(metric.apply(*arguments))), argnums=1)
    return Traced(jax.jit(loss).trace(variables, images, images), len(images))
