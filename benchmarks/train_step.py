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
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import msgspec
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from benchmarks.episode import gumbel_draws
from benchmarks.presets import SHALLOW, preset_step
from benchmarks.timing import Calls, Options, Row, compare_queued, compiled, fastest_peer, queued
from jiqa.engine.devices import compute_dtype, device_mesh
from jiqa.engine.step import Step, pad_groups, sharded
from jiqa.engine.weights import variable_shapes
from jiqa.experiment.self_check import random_variables
from jiqa.methods.method import Batch, Variables
from jiqa.models import Network
from jiqa.ops.platforms import plain_forms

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


def prepared(case: str, dtype: str) -> tuple[Step, Network, int, Batch]:
    stage, changes, groups = CASES[case]
    step, network, crop, batch = preset_step(stage, jnp.dtype(dtype), changes)
    batch = {name: values[: groups if jax.default_backend() == "cpu" else None] for name, values in batch.items()}
    if "distortion" in batch:  # blur, which the host applies, so that the step adds no noise that the peer would not
        batch["distortion"] = np.zeros_like(batch["distortion"])
    slow = msgspec.structs.replace(step.optimizer, rate=1e-9)  # so that random weights cannot diverge
    return replace(step, optimizer=slow), network, crop, batch


def _measure(case: str, dtype: str, options: Options, has_torch: bool) -> Iterator[Row]:
    step, network, crop, batch = prepared(case, dtype)
    shapes = variable_shapes(network, crop)
    with ExitStack() as settings:
        if has_torch:
            from benchmarks.torch_peer import tensor_float32

            variables, peers = _in_torch(step, network, shapes, batch, dtype, also_compiled=not options.quick)
            settings.enter_context(tensor_float32(allowed=True))
        else:
            variables, peers = random_variables(network, crop), {}
        ours, costs = _ours(step, variables, batch)
        peers["matmul"], matmul_flops = _matmul(dtype)
        *theirs, matmul = compare_queued(ours, peers, options.rounds)
    costs["images"] = math.prod(batch["images"].shape[:-3])
    if theirs:
        yield {**costs, **fastest_peer(theirs), "note": f"{costs['images'] / matmul['seconds']:,.0f} images/s"}
    rate = matmul_flops / matmul["peer_seconds"]
    yield {
        **costs,
        "peer": "the matmul rate",
        "ratio": 3 * forward_flops(network, shapes, *_pictures(batch)) / rate / matmul["seconds"],
        "seconds": matmul["seconds"],
        "note": f"{rate / 1e9:,.0f} GFLOPS",
    }


def _ours(step: Step, variables: Variables, batch: Batch) -> tuple[Calls, Row]:
    state = jax.jit(step.start)(variables)
    groups, key = pad_groups(batch, devices=1), jax.random.key(0)
    update, costs = compiled(sharded(step, device_mesh(1), donate=True), state, groups, key)

    def one_step() -> Any:
        nonlocal state
        state, figures = update(state, groups, key)
        return figures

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


def _pictures(batch: Batch) -> list[np.ndarray]:
    return [batch[name] for name in ("images", "references") if name in batch]


def _in_torch(
    step: Step, network: Network, shapes: Variables, batch: Batch, dtype: str, *, also_compiled: bool
) -> tuple[Variables, dict[str, Calls]]:
    from benchmarks.torch_peer import Peer, tensor_float32
    from benchmarks.torch_steps import Trainer

    peer = Peer(network, shapes)
    keys = jax.random.split(jax.random.key(0), len(batch["images"]))
    episode_keys = jax.vmap(lambda key: jax.random.split(jax.random.split(key)[1], 1)[0])(keys)
    draws = {"noise": np.asarray(gumbel_draws(episode_keys, batch["images"].shape[1]))} if "quality" in batch else {}
    trainer = Trainer(peer, step, batch | draws, dtype)
    exact: Any = network.clone(dtype=jnp.float32)
    loss = jax.jit(lambda variables, batch: step.method.loss(partial(exact.apply, variables), batch, keys)["loss"])
    with tensor_float32(allowed=False):
        np.testing.assert_allclose(loss(peer.variables, batch).mean(), trainer.loss_without_dropout(), rtol=2e-3)
    return peer.variables, trainer.contenders(also_compiled=also_compiled)
