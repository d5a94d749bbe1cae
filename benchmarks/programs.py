"""The programs that training and scoring run, traced for any devices. Those need only be described."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import msgspec
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.presets import SCORERS, preset_scoring, preset_step
from jiqa.engine.devices import AXIS
from jiqa.engine.predict import chunk_program, chunk_size, judge
from jiqa.engine.step import pad_groups, sharded
from jiqa.engine.weights import variable_shapes

SCORING_CASES = tuple(f"{network}/score" for network in SCORERS)


class Traced(NamedTuple):
    program: Any
    images: int  # in one call, without padding
    real_share: float = 1.0  # of the images that it works on; the rest is padding


def traced_case(case: str, mesh: Mesh) -> Traced:
    return traced_scoring(case, mesh) if case in SCORING_CASES else traced_step(case, mesh)


def traced_step(case: str, mesh: Mesh) -> Traced:
    """CONFIG:PRESET/STAGE, in bfloat16."""
    step, network, crop, batch = preset_step(case, jnp.bfloat16)
    step = replace(step, optimizer=msgspec.structs.replace(step.optimizer, rate=1e-3))  # presets share more steps
    state = jax.eval_shape(step.start, variable_shapes(network, crop))
    groups = pad_groups(batch, mesh.size, step.passes)
    key = jax.eval_shape(jax.random.key, 0)
    program = sharded(step, mesh, donate=True).trace(state, groups, key)
    return Traced(program, math.prod(batch["images"].shape[:-3]), float(np.mean(groups.number >= 0)))


def traced_scoring(case: str, mesh: Mesh) -> Traced:
    """NETWORK/score: the largest call that scoring makes, in float32."""
    method, network, size = preset_scoring(*SCORERS[case.removesuffix("/score")])
    count = chunk_size(mesh, math.prod(size))
    divided = NamedSharding(mesh, PartitionSpec(AXIS))
    crops = (jax.ShapeDtypeStruct((count, *size, 3), np.uint8, sharding=divided),) * (1 + network.needs_reference)
    program = chunk_program(partial(judge, method, network), mesh)
    return Traced(program.trace(variable_shapes(network, size[0]), crops), count)
