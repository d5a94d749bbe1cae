"""Each method and network in the program that training runs, with its feed and its crops, beside PyTorch at its best.

Both hold their images on one device, and must first give the same loss from the same weights. The peer is
the faster of eager PyTorch and `torch.compile`. On a GPU, float32 means TF32 for both.

Two more rows compare it with itself under `--cuda-graphs`, and with the machine's matmul rate: the time that it would
take for as many FLOPs as plain convolutions need.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import chain, islice, repeat
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from benchmarks.harness.presets import SHALLOW, PresetStage, first_batch, preset_stage
from benchmarks.harness.processes import with_cuda_graphs
from benchmarks.harness.timing import Calls, Options, Row, compare_queued, compiled, fastest_peer, queued
from jiqa.cli.process import keep_compilations, reuse_memory
from jiqa.experiment.self_check import random_variables
from jiqa.methods.rrlriqa import Episodes
from jiqa.models import Network
from jiqa.models.variables import Variables, variable_shapes
from jiqa.ops.platforms import plain_forms
from jiqa.scoring.batching import outputs_of
from jiqa.support.devices import compute_dtype, device_mesh
from jiqa.training.batch import Batch
from jiqa.training.feed import feed
from jiqa.training.placement import Placement
from jiqa.training.programs import compile_steps
from jiqa.training.source import open_source
from jiqa.training.step import starting_state

# The preset's stage, changes to it, and the smaller batch that a CPU takes.
CASES: dict[str, tuple[str, dict[str, str], dict[str, int]]] = {
    "wadiqam fr": ("diqam:live/train", {}, {}),
    "rrlriqa resnet50": ("rrlriqa:live/train", {}, {"episodes": 2}),
    "rankiqa vgg16": ("rankiqa:live/rank", {}, {"blocks": 1}),
    "rankiqa shallow": ("rankiqa:live/rank", SHALLOW, {}),
    "wadiqam nr": ("diqam:clive/train", {}, {}),
    "bspiqa resnet18": ("bspiqa:isiqa/pretrain", {}, {"pairs": 4}),
    "pqr alexnet": ("pqr:clive_alexnet/train", {}, {"batch": 64}),
    "pqr s_cnn": ("pqr:clive_s_cnn/train", {}, {"batch": 256}),
}
_WITH_GRAPHS = "itself with --cuda-graphs"


def run(case: str, options: Options) -> Iterator[Row]:
    usual = [jnp.dtype(compute_dtype("auto")).name] if options.quick else ["float32", "bfloat16"]
    for dtype in options.dtypes or usual:
        for row in _measure(case, dtype, options):
            yield {"case": case, "dtype": dtype, **row}
        jax.clear_caches()


def _measure(case: str, dtype: str, options: Options) -> Iterator[Row]:
    """Our own rows come first, so that they stand if the peer fails or takes too long to compile."""
    stage = _stage(case, dtype)
    batch = first_batch(stage.repeats[0].sampler)
    shapes = variable_shapes(stage.network, stage.crop)
    ours, costs = _ours(stage)
    compare = partial(compare_queued, ours, rounds=options.rounds, multiple=costs["steps_per_call"])

    def with_rate(row: Row) -> Row:
        return {**costs, **row, "note": f"{costs['images'] / row['seconds']:,.0f} images/s"}

    matmul, matmul_flops = _matmul(dtype)
    [row] = compare({"the matmul rate": matmul})
    flops = 3 * forward_flops(stage.network, shapes, *_pictures(batch).values())
    shares = np.multiply([row["ratio"], *row["ratio_range"]], flops / matmul_flops).tolist()
    yield with_rate(row) | {
        "ratio": shares[0],
        "ratio_range": shares[1:],
        "matmul_rate": matmul_flops / row["peer_seconds"],
    }

    # The flag means nothing to a CPU, where a quick run only tries this path.
    if jax.default_backend() == "gpu" or (options.quick and jax.default_backend() == "cpu"):
        with with_cuda_graphs() as other:
            steps = partial(_steps_in_this_process, case, dtype, options.quick)
            yield from map(with_rate, compare({_WITH_GRAPHS: lambda count: other.submit(steps, count).result()}))

    from benchmarks.peers.setup import tensor_float32

    peers = _in_torch(stage, batch, shapes, dtype)
    with tensor_float32(allowed=True):
        yield with_rate(fastest_peer(compare(peers)))


def _stage(case: str, dtype: str) -> PresetStage:
    preset, changes, on_a_cpu = CASES[case]
    name = preset.partition("/")[2]
    keys: dict[str, Any] = {**changes, f"{name}.optimizer.rate": 1e-9}  # so that random weights cannot diverge
    if jax.default_backend() == "cpu":
        keys |= {f"{name}.method.{key}": value for key, value in on_a_cpu.items()}
    return preset_stage(preset, dtype, keys)


def _ours(stage: PresetStage) -> tuple[Calls, Row]:
    """The loop, without validation or the journal."""
    placement = Placement(device_mesh(1))
    source = open_source("device", stage.repeats, placement.devices)
    programs = compile_steps(stage.network, stage.repeats, source, placement)
    first = replace(stage.repeats[0], held_out=None)
    calls = chain.from_iterable(map(partial(feed, programs, [first]), repeat([0])))
    start = jax.jit(partial(starting_state, first.stage.optimizer))(random_variables(stage.network, stage.crop))
    state, task = placement.put([(start, first.task)])
    train, costs = compiled(programs.train, programs.atlas, state, next(calls).steps, task)

    def steps(count: int) -> Any:
        nonlocal state
        for call in islice(calls, count // programs.length):
            state, history = train(programs.atlas, state, call.steps, task)
        return history

    return steps, costs | {"images": first.crops_per_step, "steps_per_call": programs.length}


def _steps_in_this_process(case: str, dtype: str, keeps_code: bool, count: int) -> None:
    jax.block_until_ready(_kept_steps(case, dtype, keeps_code)(count))


@cache
def _kept_steps(case: str, dtype: str, keeps_code: bool) -> Calls:
    reuse_memory()
    if keeps_code:
        keep_compilations()
    steps, _ = _ours(_stage(case, dtype))
    return steps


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


def _gumbel_draws(keys: jax.Array, length: int) -> jax.Array:
    """[picks, lists, length]: what `listwise_reinforce` adds to the log-policy, given each list's key."""
    draws = jax.vmap(lambda key: jax.vmap(partial(jax.random.gumbel, shape=(length,)))(jax.random.split(key, length)))
    return draws(keys).swapaxes(0, 1)


def _in_torch(stage: PresetStage, batch: Batch, shapes: Variables, dtype: str) -> dict[str, Calls]:
    from benchmarks.peers.setup import Peer, tensor_float32
    from benchmarks.peers.steps import Trainer

    first = stage.repeats[0]
    groups, crops = first.batch_shape
    peer = Peer(stage.network, shapes)
    keys = jax.random.split(jax.random.key(0), groups)
    arrays = _pictures(batch) | batch.labels
    if isinstance(first.objective, Episodes):
        episode_keys = jax.vmap(lambda key: jax.random.split(key, 1)[0])(keys)
        arrays["noise"] = np.asarray(_gumbel_draws(episode_keys, crops))
    trainer = Trainer(peer, first.objective, first.stage.optimizer, arrays, dtype)
    exact = stage.network.clone(dtype=jnp.float32)

    @jax.jit
    def loss(variables: Variables, pictures: list[np.ndarray]) -> Any:
        return first.objective.loss(outputs_of(exact, variables, *pictures), batch.labels, keys)["loss"].mean()

    with tensor_float32(allowed=False):
        ours = loss(peer.variables, list(_pictures(batch).values()))
        np.testing.assert_allclose(ours, trainer.loss_without_dropout(), rtol=2e-3)
    return trainer.contenders()
