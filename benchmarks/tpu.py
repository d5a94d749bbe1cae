"""Each preset's real step, compiled for eight TPU v5e chips with none attached. These are the compiler's estimates.

Run it only through `python -m benchmarks tpu`, which keeps libtpu from the network.
"""

import math
import os
import re
import time
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental import topologies

from benchmarks.presets import accelerator_stages
from benchmarks.programs import traced_step
from benchmarks.timing import Options, Row, peak_device_bytes
from jiqa.engine.devices import mesh_of

CASES = accelerator_stages()
_PEAK_FLOPS, _CLOCK, _MEMORY = 197e12, 1.5e9, 16e9  # one chip's; the clock is assumed
_COLLECTIVE = re.compile(
    r" = (.*?) (all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute|collective-broadcast)(?:-start)?\("
)
_known: dict[str, Row] = {}  # by program: many presets differ only in their data


def run(case: str, options: Options) -> Iterator[Row]:
    if not os.environ.get("TPU_SKIP_MDS_QUERY"):
        raise SystemExit("Run this as `python -m benchmarks tpu`, which gives libtpu no network.")
    mesh = mesh_of(topologies.get_topology_desc("v5e:2x4", "tpu").devices)
    traced = traced_step(case, mesh)
    lowered = traced.program.lower()
    if (text := lowered.as_text()) not in _known:
        _known[text] = _estimates(lowered)
    estimates = _known[text]
    yield {
        "case": case,
        "dtype": "bfloat16",
        "peer": "the chips' peak",
        "ratio": traced.real_share * estimates["flops"] / _PEAK_FLOPS / estimates["seconds"],
        "images_per_chip": traced.images / mesh.size,
        **estimates,
        "note": f"estimated; {estimates['flops'] / 1e12:.2f} TFLOP, {estimates['peak_bytes'] / 1e9:.1f} GB a chip",
    }


def _estimates(lowered: Any) -> Row:
    start = time.perf_counter()
    step = lowered.compile()
    costs = {"compile_seconds": time.perf_counter() - start, "peak_bytes": peak_device_bytes(step)}
    (state, *_), _ = lowered.args_info
    if costs["peak_bytes"] > _MEMORY:
        raise AssertionError(f"The step needs {costs['peak_bytes'] / 1e9:.1f} GB of a chip's {_MEMORY / 1e9:.0f}.")
    text = step.as_text()
    collectives = _COLLECTIVE.findall(text)
    _check_only_weights_cross(collectives, state.variables)
    return {
        "seconds": sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', text))) / _CLOCK,
        "flops": step.cost_analysis()["flops"],
        "all_reduces": len(collectives),
        **costs,
    }


def _check_only_weights_cross(collectives: list[tuple[str, str]], variables: Any) -> None:
    """Whatever crosses chips is a sum, of a single figure or of something with the size of a layer's weights."""
    sizes = {1, *(math.prod(leaf.shape) for leaf in jax.tree.leaves(variables))}
    for shapes, kind in collectives:
        moved = {math.prod(map(int, filter(None, dims.split(",")))) for dims in re.findall(r"\[([\d,]*)\]", shapes)}
        if kind != "all-reduce" or moved - sizes:
            raise AssertionError(f"An {kind} moves more than gradients and statistics: {shapes}")
