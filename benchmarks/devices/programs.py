"""The programs that training and scoring run, traced for any devices. Those need only be described."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.harness.presets import SCORERS, PresetStage, preset_scoring, preset_stage
from jiqa.metrics.distance import Distance
from jiqa.models import DISTS, LPIPS, Network
from jiqa.models.variables import output_count, variable_shapes
from jiqa.scoring.batching import chunk_program, chunk_size, outputs_of
from jiqa.support.devices import AXIS, device_profile
from jiqa.training.checkpoints import starting_checkpoint
from jiqa.training.feed import local_steps, spans
from jiqa.training.placement import Placement, plan_waves
from jiqa.training.programs import compile_steps
from jiqa.training.source import CropSource, choose_atlas
from jiqa.training.validation import Validation

SCORING_CASES = tuple(f"{network}/score" for network in SCORERS)
PERCEPTUAL_LOSSES = {
    "lpips_alex/loss": LPIPS(dtype=jnp.bfloat16),
    "lpips_vgg/loss": LPIPS("vgg", dtype=jnp.bfloat16),
    "dists/loss": DISTS(dtype=jnp.bfloat16),
}


class Traced(NamedTuple):
    program: Any
    images: int  # in a step, without padding
    devices: int  # that share those
    steps: int = 1  # in a call
    real_share: float = 1.0  # of the images that it works on; the rest is padding
    validation: tuple[Any, ...] = ()  # the programs that run between calls


def traced_case(case: str, mesh: Mesh, memory: float) -> Traced:
    """CONFIG:PRESET/STAGE or METRIC/loss in bfloat16, or NETWORK/score in float32. A device has `memory` bytes."""
    if case in PERCEPTUAL_LOSSES:
        return traced_loss(PERCEPTUAL_LOSSES[case], mesh)
    if case in SCORING_CASES:
        return traced_scoring(*preset_scoring(*SCORERS[case.removesuffix("/score")]), mesh)
    return traced_stage(preset_stage(case, "bfloat16"), mesh, memory)


def traced_stage(stage: PresetStage, mesh: Mesh, memory: float) -> Traced:
    """The programs of its last wave. Any earlier one has a repeat on each device, which runs the program of one."""
    *_, (members, planned) = plan_waves(len(stage.repeats), mesh)
    repeats = stage.repeats[members]
    placement = _Described(planned.devices, planned.runs)
    programs = compile_steps(stage.network, stage.repeats, _described_source(stage, mesh, memory), placement)
    variables = variable_shapes(stage.network, stage.crop)
    current = placement.put([jax.eval_shape(partial(starting_checkpoint, repeats[0].stage), variables)])
    task = placement.put([repeats[0].task])
    calls = list(spans(np.zeros(len(repeats), int), [repeat.pauses for repeat in repeats], programs.length))
    steps = placement.put_shards(local_steps(programs, repeats, calls[0]))
    programs.train(programs.atlas, current.state, steps, task)
    if repeats[0].held_out:
        validation = Validation(programs, repeats, stage.repeats, output_count(stage.network, variables, stage.crop))
        validation.run(current, task, calls[0].stop, should_stop=lambda: False)
    is_real = programs.step.layout.crop_numbers >= 0
    taken = max(repeat.steps for repeat in repeats) / (len(calls) * programs.length)
    train, *others = placement.traced.values()
    return Traced(
        train, int(is_real.sum()), placement.devices_per_run, programs.length, taken * is_real.mean(), tuple(others)
    )


def traced_scoring(network: Network, size: tuple[int, ...], mesh: Mesh) -> Traced:
    """One call, which is of one chunk."""
    count = chunk_size(mesh, math.prod(size))
    divided = NamedSharding(mesh, PartitionSpec(AXIS))
    chunk = (jax.ShapeDtypeStruct((count, *size, 3), np.uint8, sharding=divided),) * (1 + network.needs_reference)
    program = chunk_program(outputs_of, network, mesh).trace(variable_shapes(network, size[0]), chunk)
    return Traced(program, count, mesh.size)


def traced_loss(metric: Distance, mesh: Mesh) -> Traced:
    """With its gradient, for 32 pairs of 256x256."""
    images = jax.ShapeDtypeStruct((32, 256, 256, 3), np.float32, sharding=NamedSharding(mesh, PartitionSpec(AXIS)))
    variables = jax.eval_shape(metric.init, jax.random.key(0), images, images)
    loss = jax.value_and_grad(lambda *arguments: jnp.mean(jnp.asarray(metric.apply(*arguments))), argnums=1)
    return Traced(jax.jit(loss).trace(variables, images, images), len(images), mesh.size)


@dataclass(frozen=True)
class _Described(Placement):
    """Holds shapes in place of arrays, and traces each program in place of running it."""

    traced: dict[str, Any] = field(default_factory=dict)

    def jit(self, function: Callable[..., tuple[Any, Any]]) -> Any:
        jitted = super().jit(function)

        def trace(shared: Any, carried: Any, *others: Any) -> tuple[Any, Any]:
            self.traced[function.__name__] = jitted.trace(shared, carried, *others)
            return carried, jnp.zeros(())

        return trace

    def put(self, by_run: Any) -> Any:
        return jax.tree.map(lambda leaf: self._shape(leaf, np.shape(leaf)), by_run[0])

    def put_shards(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: self._shape(leaf, leaf.shape[1:]), tree)

    def on_mesh(self, array: Any) -> Any:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=NamedSharding(self.mesh, PartitionSpec()))

    def _shape(self, leaf: Any, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.devices.size, *shape), jnp.result_type(leaf), sharding=self.sharding)


def _described_source(stage: PresetStage, mesh: Mesh, memory: float) -> CropSource:
    """As the real database would have it, whose atlas is `stage.scale` times the stand-in's."""
    atlas, _ = choose_atlas(
        "auto", stage.repeats, mesh, device_profile(mesh).atlas_share_of_memory * memory / stage.scale
    )
    sampler = stage.repeats[0].sampler
    if atlas is None:
        return CropSource(sampler)
    height, *rest = atlas.shape
    return CropSource(sampler, atlas, jax.ShapeDtypeStruct((round(height * stage.scale), *rest), "uint8"))
