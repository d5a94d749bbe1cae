"""The program that each preset trains with, compiled for eight TPU v5e chips with none attached.

Run it only through `python -m benchmarks tpu`, which keeps libtpu from the network.
"""

import os
from collections.abc import Iterator

from jax.experimental import topologies
from jax.sharding import Mesh

from benchmarks.devices.estimates import compiled_program
from benchmarks.devices.hlo import Program
from benchmarks.devices.programs import SCORING_CASES, traced_case
from benchmarks.harness.presets import accelerator_stages
from benchmarks.harness.timing import Options, Row
from jiqa.support.devices import mesh_of

CASES = [*accelerator_stages(), *SCORING_CASES]
PEAK_FLOPS = 197e12  # of one chip
MEMORY = 16e9
_BYTES_PER_SECOND = 819e9
_CLOCK = 1.5e9  # assumed
_LINK_BYTES_PER_SECOND = 90e9  # two links, each way round a ring
_COLLECTIVE_START = 10e-6  # assumed, in seconds


def eight_chips() -> Mesh:
    if not os.environ.get("TPU_SKIP_MDS_QUERY"):
        raise SystemExit("Run this through `python -m benchmarks`, which gives libtpu no network.")
    return mesh_of(topologies.get_topology_desc("v5e:2x4", "tpu").devices)


def run(case: str, options: Options) -> Iterator[Row]:
    mesh = eight_chips()
    traced = traced_case(case, mesh, MEMORY)
    compiled = compiled_program(traced.program.lower(), "v5e")
    check_memory(compiled["peak_bytes"])
    program = Program(compiled["text"], turns=traced.steps)
    _check_no_pixels_cross(program, traced.images / traced.real_share)
    row = {name: total / traced.steps for name, total in estimates(program, traced.devices).items()}
    yield {
        "case": case,
        "dtype": "float32" if case in SCORING_CASES else "bfloat16",
        "peer": "the chips' peak",
        "ratio": traced.real_share * compiled["flops"] / PEAK_FLOPS / row["seconds"],
        "images": traced.images,
        "flops": compiled["flops"],  # XLA counts the body of a loop once
        "peak_bytes": compiled["peak_bytes"],
        **row,
        "note": f"a lower bound; {compiled['flops'] / 1e12:.2f} TFLOP, {compiled['peak_bytes'] / 1e9:.1f} GB a chip",
    }


def estimates(program: Program, chips: int) -> Row:
    """Of a call, on each of the chips, of which so many share a batch. A collective is a ring, and overlaps nothing."""
    collectives = program.collectives()
    count = sum(times for _, times in collectives)
    sent = 2 * (chips - 1) / chips * sum(times * collective.bytes for collective, times in collectives)
    collective_seconds = count * _COLLECTIVE_START + sent / _LINK_BYTES_PER_SECOND
    gather_seconds = 2 * program.gathered_bytes() / _BYTES_PER_SECOND
    return {
        "seconds": program.estimated_cycles() / _CLOCK + gather_seconds + collective_seconds,
        "collective_seconds": collective_seconds,
        "collectives": count,
    }


def check_memory(peak_bytes: int) -> None:
    if peak_bytes > MEMORY:
        raise AssertionError(f"It needs {peak_bytes / 1e9:.1f} GB of a chip's {MEMORY / 1e9:.0f}.")


def _check_no_pixels_cross(program: Program, crops: float) -> None:
    """Whatever crosses chips is a sum, or else a few outputs for each crop."""
    for collective, _ in program.collectives():
        if not collective.operation.startswith("all-reduce") and collective.bytes > 64 * crops:
            raise AssertionError(f"An {collective.operation} moves more than outputs: {collective.shapes}")
