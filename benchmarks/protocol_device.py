"""The devices' part of `protocol`: a preset's real programs, for the placements that it would choose, compiled."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks import gpu, tpu
from benchmarks.databases import DATABASES, FILES, database_names, stand_in_inputs
from benchmarks.estimates import compiled_program
from benchmarks.hlo import Program
from benchmarks.presets import paper_presets
from benchmarks.programs import traced_scoring
from benchmarks.timing import Options, Row
from benchmarks.train_step import forward_flops
from jiqa.experiment.config_files import load_config
from jiqa.experiment.inputs import data_key
from jiqa.experiment.run import stages_to_run
from jiqa.experiment.start import read_start
from jiqa.experiment.training import Training
from jiqa.training.feed import Feed, call_capacity, spans
from jiqa.training.programs import Programs
from jiqa.training.repeat import Repeat
from jiqa.training.source import SHARE_OF_DEVICE_MEMORY, CropSource, choose_atlas
from jiqa.training.stage import Stage
from jiqa.training.stopping import StopRequests
from jiqa.training.trainer import RunOptions, StageTrainer


class Hardware(NamedTuple):
    compiler: str
    devices: int
    memory: float  # that JAX has of each
    peak_flops: float
    seconds_per_turn: float  # of a loop whose length is not compiled in

    def mesh(self) -> Mesh:
        return gpu.h100s(self.devices) if self.compiler == "gpu" else tpu.eight_chips()

    def estimate(self, traced: Any, width: int, *, loop_body: bool = False) -> float:
        compiled = compiled_program(traced.lower(), "v5e" if self.compiler == "tpu" else f"{self.devices} H100")
        if compiled["peak_bytes"] > self.memory:
            raise AssertionError(f"It needs {compiled['peak_bytes'] / 1e9:.1f} GB of {self.memory / 1e9:.0f}.")
        program = Program(compiled["text"])
        estimates = gpu.estimates if self.compiler == "gpu" else tpu.estimates
        return float(estimates(program.loop_body() if loop_body else program, width)["seconds"])


# A GPU's host reads the loop's condition at each turn, which is assumed to take 20 microseconds.
HARDWARE = {
    "1 x H100": Hardware("gpu", 1, 60e9, gpu.FLOPS["bf16"], 20e-6),
    "8 x H100": Hardware("gpu", 8, 60e9, gpu.FLOPS["bf16"], 20e-6),
    "8 x TPU v5e": Hardware("tpu", 8, tpu.MEMORY, tpu.PEAK_FLOPS, 0.0),
}
CASES = [f"{preset} on {hardware}" for preset in paper_presets() for hardware in HARDWARE]


def run(case: str, options: Options) -> Iterator[Row]:
    preset, _, name = case.partition(" on ")
    hardware = HARDWARE[name]
    mesh = hardware.mesh()
    config = load_config(preset, {"network.weights": "random", "precision": "bfloat16"})
    settings = config.settings
    stages = stages_to_run(config)
    rows = {}
    with tempfile.TemporaryDirectory() as scratch:
        inputs = stand_in_inputs(config, Path(scratch))
        run_options = RunOptions(Path(scratch), mesh, "auto", StopRequests())
        training = Training(settings, stages, inputs, read_start(settings, stages), run_options)
        for stage_name, stage in stages.items():
            assert isinstance(stage, Stage)
            owners = list(training.followers(stage_name, range(len(inputs.repeats))))
            trainer, waves = training.trainer(stage_name, stage, owners)
            database = DATABASES[database_names(config)[data_key(stage_name, stage, settings)]]
            source = _source(trainer, database.images / FILES, hardware, mesh)
            rows[stage_name] = [
                _wave(trainer, trainer.repeats[wave.repeats], trainer.programs(wave.placement, source), hardware)
                for wave in waves
            ]
    *_, last_stage = stages.values()
    size = last_stage.method.policy(settings.policy).size or (settings.network.crop,) * 2
    scoring = traced_scoring(last_stage.method.network(settings.network), size, mesh)
    yield {"stages": rows, "seconds_per_scored_crop": hardware.estimate(scoring.program, 1) / scoring.images}


def _source(trainer: StageTrainer, scale: float, hardware: Hardware, mesh: Mesh) -> CropSource:
    """The real database's atlas is `scale` times the stand-in's."""
    atlas, _ = choose_atlas("auto", trainer.repeats, mesh, SHARE_OF_DEVICE_MEMORY * hardware.memory / scale)
    sampler = trainer.repeats[0].sampler
    if atlas is None:
        return CropSource(sampler)
    height, *rest = atlas.shape
    everywhere = NamedSharding(mesh, PartitionSpec())
    return CropSource(
        sampler, atlas, jax.ShapeDtypeStruct((round(height * scale), *rest), "uint8", sharding=everywhere)
    )


def _wave(trainer: StageTrainer, repeats: Sequence[Repeat], programs: Programs, hardware: Hardware) -> Row:
    placement = programs.placement
    layout = programs.step.layout
    source = programs.source
    done = np.zeros(len(repeats), int)
    pauses = [repeat.pauses for repeat in repeats]
    calls = list(spans(done, pauses, call_capacity(layout, source, placement)))

    def with_rows(leaf: Any) -> jax.ShapeDtypeStruct:
        shape = (placement.devices.size * placement.stack, *getattr(leaf, "shape", ()))
        dtype = jax.dtypes.canonicalize_dtype(getattr(leaf, "dtype", np.float32))
        return jax.ShapeDtypeStruct(shape, dtype, sharding=placement.by_row)

    steps = jax.tree.map(lambda rows: rows[0], Feed(repeats, done, pauses, source, layout, placement).rows(calls[0]))
    arguments = jax.tree.map(with_rows, (trainer.shapes.state, steps, repeats[0].task))
    step_seconds = hardware.estimate(
        programs.train.trace(source.on_devices, *arguments), placement.width, loop_body=True
    )
    network = programs.step.network
    crop = np.zeros((1, *source.size, 3), np.uint8)
    crop_flops = forward_flops(network, trainer.shapes.state.variables, *[crop] * (1 + network.needs_reference))
    crops = layout.groups * layout.crops
    held_out = max(repeat.held_out.crops.image.size if repeat.held_out else 0 for repeat in repeats)
    validations = sum(
        any(stop in each.validations for each, stop in zip(repeats, call.stop, strict=True)) for call in calls
    )
    return {
        "repeats": len(repeats),
        "lanes": placement.lanes,
        "stack": placement.stack,
        "streams": source.streams,
        "step_seconds": step_seconds + hardware.seconds_per_turn,
        "steps": int(sum((call.stop - call.start).max() for call in calls)),  # side by side
        # A validation's crop is taken to cost a third of a training one.
        "validation_steps": (validations + bool(held_out)) * held_out / crops / 3,
        "saves": max(len(repeat.saves) for repeat in repeats),
        "state_bytes": sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(trainer.shapes)),
        "flops": 3 * crop_flops * crops * sum(repeat.steps for repeat in repeats),
    }
