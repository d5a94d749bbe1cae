"""A whole training step of each method and network, from uint8 crops to the update, beside the same in PyTorch.

Both start from the same weights on one device, and must first give the same loss. The peer is the faster of eager
PyTorch and `torch.compile`; a quick run has only the first. On a GPU, float32 means TF32 for both.

The machine's matmul rate is a second peer: the time that it would take for as many FLOPs as plain convolutions
need.
"""

import importlib.util
import math
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from benchmarks.episode import gumbel_draws
from benchmarks.presets import SHALLOW, PresetStep, preset_step
from benchmarks.timing import Calls, Options, Row, compare_queued, compiled, fastest_peer, queued
from jiqa.devices import compute_dtype, device_mesh
from jiqa.experiment.self_check import random_variables
from jiqa.methods.rrlriqa import Episodes
from jiqa.models import Network
from jiqa.models.variables import Variables, variable_shapes
from jiqa.ops.platforms import plain_forms
from jiqa.scoring.batching import outputs_of
from jiqa.training.batch import Batch
from jiqa.training.step import sharded, starting_state

# The preset's stage, changes to it, and the groups of its batch that a CPU takes. An accelerator takes them all.
CASES: dict[str, tuple[str, dict[str, str], int]] = {
    "rankiqa shallow": ("rankiqa:live/rank", SHALLOW, 4),
    "rankiqa vgg16": ("rankiqa:live/rank", {}, 1),
    "rrlriqa resnet50": ("rrlriqa:live/train", {}, 2),
    "wadiqam nr": ("diqam:clive/train", {}, 4),
    "wadiqam fr": ("diqam:live/train", {}, 4),
    "bspiqa resnet18": ("bspiqa:isiqa/pretrain", {}, 4),
    "pqr alexnet": ("pqr:clive_alexnet/train", {}, 64),
    "pqr s_cnn": ("pqr:clive_s_cnn/train", {}, 256),
}


def run(case: str, options: Options) -> Iterator[Row]:
    if not (has_torch := bool(importlib.util.find_spec("torch"))):
        yield {"peer": "torch"}
    usual = [jnp.dtype(compute_dtype("auto")).name] if options.quick else ["float32", "bfloat16"]
    for dtype in options.dtypes or usual:
        for row in _measure(case, dtype, options, has_torch):
            yield {"case": case, "dtype": dtype, **row}
        jax.clear_caches()


def prepared(case: str, dtype: str) -> PresetStep:
    stage, changes, groups = CASES[case]
    preset = preset_step(stage, jnp.dtype(dtype), changes).at_rate(1e-9)  # so that random weights cannot diverge
    if jax.default_backend() == "cpu":
        preset = preset.first_groups(groups)
    if preset.batch.inputs.distortion is not None:
        # Blur, which the host applies, so that the step adds no noise that the peer would not.
        inputs = preset.batch.inputs._replace(distortion=np.zeros_like(preset.batch.inputs.distortion))
        preset = preset._replace(batch=preset.batch._replace(inputs=inputs))
    return preset


def _measure(case: str, dtype: str, options: Options, has_torch: bool) -> Iterator[Row]:
    preset = prepared(case, dtype)
    network = preset.step.network
    shapes = variable_shapes(network, preset.crop)
    with ExitStack() as settings:
        if has_torch:
            from benchmarks.torch_peer import tensor_float32

            variables, peers = _in_torch(preset, shapes, dtype, also_compiled=not options.quick)
            settings.enter_context(tensor_float32(allowed=True))
        else:
            variables, peers = random_variables(network, preset.crop), {}
        ours, costs = _ours(preset, variables)
        peers["matmul"], matmul_flops = _matmul(dtype)
        *theirs, matmul = compare_queued(ours, peers, options.rounds)
    costs["images"] = math.prod(preset.batch.inputs.images.shape[:-3])
    if theirs:
        yield {**costs, **fastest_peer(theirs), "note": f"{costs['images'] / matmul['seconds']:,.0f} images/s"}
    rate = matmul_flops / matmul["peer_seconds"]
    yield {
        **costs,
        "peer": "the matmul rate",
        "ratio": 3 * forward_flops(network, shapes, *_pictures(preset.batch).values()) / rate / matmul["seconds"],
        "seconds": matmul["seconds"],
        "note": f"{rate / 1e9:,.0f} GFLOPS",
    }


def _ours(preset: PresetStep, variables: Variables) -> tuple[Calls, Row]:
    step, batch = preset.on(devices=1)
    state = jax.jit(partial(starting_state, step.optimizer))(variables)
    task = jax.device_put(preset.task)
    update, costs = compiled(sharded(step, device_mesh(1), donate=True), state, batch, task)

    def one_step() -> Any:
        nonlocal state
        state, metrics = update(state, batch, task)
        return metrics

    return queued(one_step), costs


def _matmul(dtype: str) -> tuple[Calls, int]:
    """A product that takes the device a millisecond or more, and its FLOPs."""
    side = 2048 if jax.default_backend() == "cpu" else 8192
    matrix = jax.random.normal(jax.random.key(0), (side, side), dtype)  # a GPU runs faster on constants
    product = jax.jit(partial(jnp.matmul, preferred_element_type=jnp.float32))
    return queued(partial(product, matrix, matrix)), 2 * side**3


def forward_flops(network: Network, shapes: Variables, *pictures: np.ndarray) -> int:
    """Of its convolutions and matrix products, from their shapes. XLA counts them before compiling only for a CPU."""
    with plain_forms(True):
        return _product_flops(jax.make_jaxpr(network.apply)(shapes, *pictures).jaxpr)


def _product_flops(jaxpr: Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        total += sum(map(_product_flops, jaxprs_in_params(equation.params)))
        if equation.primitive.name not in {"conv_general_dilated", "dot_general"}:
            continue
        arrays: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        _, weights, result = arrays
        numbers = equation.params["dimension_numbers"]
        if equation.primitive.name == "dot_general":
            (_, summed_axes), _ = numbers
        else:
            summed_axes = numbers.rhs_spec[1:]
        total += 2 * result.size * math.prod(weights.shape[axis] for axis in summed_axes)
    return total


def _pictures(batch: Batch) -> dict[str, np.ndarray]:
    both = {"images": batch.inputs.images, "references": batch.inputs.references}
    return {name: pixels for name, pixels in both.items() if pixels is not None}


def _in_torch(
    preset: PresetStep, shapes: Variables, dtype: str, *, also_compiled: bool
) -> tuple[Variables, dict[str, Calls]]:
    from benchmarks.torch_peer import Peer, tensor_float32
    from benchmarks.torch_steps import Trainer

    step, task, _, batch = preset
    peer = Peer(step.network, shapes)
    keys = jax.random.split(jax.random.key(0), step.layout.groups)
    arrays = _pictures(batch) | batch.labels
    if isinstance(task.objective, Episodes):
        episode_keys = jax.vmap(lambda key: jax.random.split(key, 1)[0])(keys)
        arrays["noise"] = np.asarray(gumbel_draws(episode_keys, step.layout.crops))
    trainer = Trainer(peer, task.objective, step.optimizer, arrays, dtype)
    exact = step.network.clone(dtype=jnp.float32)

    @jax.jit
    def loss(variables: Variables, pictures: list[np.ndarray]) -> Any:
        return task.objective.loss(outputs_of(exact, variables, *pictures), batch.labels, keys)["loss"].mean()

    with tensor_float32(allowed=False):
        ours = loss(peer.variables, list(_pictures(batch).values()))
        np.testing.assert_allclose(ours, trainer.loss_without_dropout(), rtol=2e-3)
    return peer.variables, trainer.contenders(also_compiled=also_compiled)
