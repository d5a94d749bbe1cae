"""Each preset's real step, compiled for eight TPU v5e chips with none attached. These are the compiler's estimates.

Run it only through `python -m benchmarks tpu`, which keeps libtpu from the network.
"""

import os
import re
from collections.abc import Iterator
from typing import Any

from jax.experimental import topologies

from benchmarks.estimates import compiled_program
from benchmarks.hlo import Program
from benchmarks.presets import accelerator_stages
from benchmarks.programs import SCORING_CASES, traced_case
from benchmarks.timing import Options, Row
from jiqa.engine.devices import mesh_of

CASES = [*accelerator_stages(), *SCORING_CASES]
_PEAK_FLOPS, _CLOCK, _MEMORY = 197e12, 1.5e9, 16e9  # one chip's; the clock is assumed
_LINK_BYTES_PER_SECOND = 90e9  # two links, each way round a ring
_COLLECTIVE_START = 10e-6  # assumed, in seconds


def run(case: str, options: Options) -> Iterator[Row]:
    if not os.environ.get("TPU_SKIP_MDS_QUERY"):
        raise SystemExit("Run this as `python -m benchmarks tpu`, which gives libtpu no network.")
    mesh = mesh_of(topologies.get_topology_desc("v5e:2x4", "tpu").devices)
    traced = traced_case(case, mesh)
    estimates = _estimates(compiled_program(traced.program.lower(), "v5e"))
    yield {
        "case": case,
        "dtype": "bfloat16",
        "peer": "the chips' peak",
        "ratio": traced.real_share * estimates["flops"] / _PEAK_FLOPS / estimates["seconds"],
        "images": traced.images,
        "images_per_chip": traced.images / mesh.size,
        **estimates,
        "note": f"estimated; {estimates['flops'] / 1e12:.2f} TFLOP, {estimates['peak_bytes'] / 1e9:.1f} GB a chip",
    }


def _estimates(compiled: dict[str, Any]) -> Row:
    if compiled["peak_bytes"] > _MEMORY:
        raise AssertionError(f"It needs {compiled['peak_bytes'] / 1e9:.1f} GB of a chip's {_MEMORY / 1e9:.0f}.")
    collectives = Program(compiled["text"]).collectives()
    collective_seconds = sum(
        _COLLECTIVE_START + 2 * 7 / 8 * each.bytes / _LINK_BYTES_PER_SECOND for each in collectives
    )
    cycles = sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', compiled["text"])))
    return {
        "seconds": cycles / _CLOCK + collective_seconds,
        "collective_seconds": collective_seconds,
        "collectives": len(collectives),
        "flops": compiled["flops"],
        "peak_bytes": compiled["peak_bytes"],
    }
