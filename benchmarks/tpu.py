"""Each preset's real step, compiled for eight TPU v5e chips with none attached. These are the compiler's estimates.

Run it only through `python -m benchmarks tpu`, which keeps libtpu from the network.
"""

import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import msgspec
import numpy as np
from jax.experimental import topologies

from benchmarks.presets import accelerator_stages, preset_step
from benchmarks.timing import Options, Row, compiled
from jiqa.engine.devices import mesh_of
from jiqa.engine.step import pad_groups, sharded
from jiqa.engine.weights import variable_shapes

CASES = accelerator_stages()
_PEAK_FLOPS, _CLOCK, _MEMORY = 197e12, 1.5e9, 16e9  # one chip's; the clock is assumed
_COLLECTIVE = re.compile(
    r" = (.*?) (all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute|collective-broadcast)(?:-start)?\("
)


def run(cases: Sequence[str], options: Options) -> Iterator[Row]:
    if not os.environ.get("TPU_SKIP_MDS_QUERY"):
        raise SystemExit("Run this as `python -m benchmarks tpu`, which gives libtpu no network.")
    mesh = mesh_of(topologies.get_topology_desc("v5e:2x4", "tpu").devices)
    known: dict[str, Row] = {}
    for case in cases:
        step, network, crop, batch = preset_step(case, jnp.bfloat16)
        step = replace(step, optimizer=msgspec.structs.replace(step.optimizer, rate=1e-3))  # presets share more steps
        state = jax.eval_shape(step.start, variable_shapes(network, crop))
        groups, key = pad_groups(batch, mesh.size, step.passes), jax.eval_shape(jax.random.key, 0)
        update = sharded(step, mesh, donate=True)
        if (program := update.lower(state, groups, key).as_text()) not in known:
            known[program] = _estimates(update, state, groups, key)
        real_share, estimates = np.mean(groups.number >= 0), known[program]
        images = math.prod(batch["images"].shape[:-3])
        share = float(real_share * estimates["flops"] / _PEAK_FLOPS / estimates["seconds"])
        yield {
            "case": case,
            "dtype": "bfloat16",
            "peer": "the chips' peak",
            "ratio": share,
            "images_per_chip": images / mesh.size,
            **estimates,
            "note": f"estimated; {estimates['flops'] / 1e12:.2f} TFLOP, {estimates['peak_bytes'] / 1e9:.1f} GB a chip",
        }


def _estimates(update: Any, state: Any, groups: Any, key: Any) -> Row:
    step, costs = compiled(update, state, groups, key)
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
    sizes = {1, *(leaf.size for leaf in jax.tree.leaves(variables))}
    for shapes, kind in collectives:
        moved = {math.prod(map(int, filter(None, dims.split(",")))) for dims in re.findall(r"\[([\d,]*)\]", shapes)}
        if kind != "all-reduce" or moved - sizes:
            raise AssertionError(f"An {kind} moves more than gradients and statistics: {shapes}")
