"""The same step under sharded `jit` and under `pmap`. Virtual CPU devices show the overhead, and not the scaling."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import optax

from benchmarks.presets import preset_step
from benchmarks.timing import Options, Row, compare, compiled
from jiqa.models.variables import starting_variables
from jiqa.support.devices import AXIS, device_mesh
from jiqa.training.step import sharded, starting_state

CASES = {f"{count} device{'s' * (count > 1)}": count for count in (1, 2, 4, 8)}
_SMALL = {"network.name": "shallow", "network.crop": 64, "rank.method.blocks": 8}


def _stepper(update: Callable[..., Any], state: Any, *arguments: Any) -> Callable[[], Any]:
    def run() -> Any:
        nonlocal state
        state, figures = update(state, *arguments)
        return figures

    return run


def run(case: str, options: Options) -> Iterator[Row]:
    if (count := CASES[case]) > jax.device_count():
        return
    preset = preset_step("rankiqa:live/rank", "float32", _SMALL)
    step, batch = preset.on(count)
    variables = starting_variables(step.network, preset.crop, jax.random.key(0), {}, ())
    state = jax.device_get(starting_state(step.optimizer, variables))
    update, costs = compiled(sharded(step, device_mesh(count), donate=True), state, batch, preset.task)
    axes: Any = (0, batch._replace(inputs=0, labels=None), None)  # type: ignore[arg-type]
    mapped = jax.pmap(step, AXIS, in_axes=axes, donate_argnums=0, devices=jax.devices()[:count])
    copies = jax.tree.map(lambda x: np.stack([x] * count), state)
    by_device = batch._replace(inputs=jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[1:]), batch.inputs))
    ours = _stepper(update, state, batch, preset.task)
    theirs = _stepper(mapped, copies, by_device, preset.task)
    for _ in range(2):
        first, second = jax.device_get((ours(), theirs()))
        assert optax.tree.allclose(first, jax.tree.map(lambda x: x[0], second), rtol=1e-3), "the steps differ"
    for row in compare(ours, {"pmap": theirs}, 4 * options.rounds):
        yield {"case": case, "dtype": "float32", **costs, **row}
