"""A whole training step of each method and network, from uint8 crops to the update, beside the same in PyTorch.

Both start from the same weights on one device, and must first give the same loss. The peer is the faster of eager
PyTorch and `torch.compile`. The machine's matmul rate is a second peer: the time that it would take for as many FLOPs
as plain convolutions need.
"""

import importlib.util
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import msgspec
import numpy as np

from benchmarks.episode import gumbel_draws
from benchmarks.presets import preset_step
from benchmarks.timing import Options, Row, compare, compiled, timed
from jiqa.engine.devices import device_mesh
from jiqa.engine.step import Step, pad_groups, sharded
from jiqa.engine.weights import variable_shapes
from jiqa.methods.method import Batch, Variables
from jiqa.models import Network, load_pretrained

_SHALLOW = {"network.name": "shallow", "network.crop": "227"}
# The preset's stage, changes to it, and the groups of its batch that a CPU takes. An accelerator takes them all.
CASES: dict[str, tuple[str, dict[str, str], int]] = {
    "rankiqa shallow": ("rankiqa:live/rank", _SHALLOW, 4),
    "rankiqa vgg16": ("rankiqa:live/rank", {}, 1),
    "rrlriqa resnet50": ("rrlriqa:live/train", {}, 2),
    "wadiqam nr": ("diqam:clive/train", {}, 4),
    "wadiqam fr": ("diqam:live/train", {}, 4),
    "bspiqa resnet18": ("bspiqa:isiqa/pretrain", {}, 4),
    "pqr alexnet": ("pqr:clive_alexnet/train", {}, 64),
    "pqr s_cnn": ("pqr:clive_s_cnn/train", {}, 256),
}
_MATMUL_SIDE = 2048


def run(cases: Sequence[str], options: Options) -> Iterator[Row]:
    if not (has_torch := bool(importlib.util.find_spec("torch"))):
        yield {"peer": "torch"}
    for case in cases:
        for dtype in options.dtypes:
            for row in _measure(case, dtype, options.rounds, has_torch):
                yield {"case": case, "dtype": dtype, **row}
            jax.clear_caches()


def prepared(case: str, dtype: str) -> tuple[Step, Network, Variables, Batch]:
    stage, changes, groups = CASES[case]
    step, network, crop, batch = preset_step(stage, jnp.dtype(dtype), changes)
    batch = {name: values[: groups if jax.default_backend() == "cpu" else None] for name, values in batch.items()}
    if "distortion" in batch:  # blur, which the host applies, so that the step adds no noise that the peer would not
        batch["distortion"] = np.zeros_like(batch["distortion"])
    slow = msgspec.structs.replace(step.optimizer, rate=1e-9)  # so that random weights cannot diverge
    return replace(step, optimizer=slow), network, variable_shapes(network, crop), batch


def _measure(case: str, dtype: str, rounds: int, has_torch: bool) -> Iterator[Row]:
    step, network, shapes, batch = prepared(case, dtype)
    peers: dict[str, Callable[[], object]] = {}
    if has_torch:
        variables, peers, peer_costs = _in_torch(step, network, shapes, batch, dtype)
    else:
        variables = jax.jit(network.init)(jax.random.key(0), *_pictures(batch))
    state, groups, key = jax.jit(step.start)(variables), pad_groups(batch, devices=1), jax.random.key(0)
    update, costs = compiled(sharded(step, device_mesh(1), donate=True), state, groups, key)
    flops = _plain_flops(network, shapes, batch)

    def ours() -> Any:
        nonlocal state
        state, figures = update(state, groups, key)
        return figures

    matrix = jnp.ones((_MATMUL_SIDE, _MATMUL_SIDE), dtype)
    peers["matmul"] = partial(jax.jit(partial(jnp.matmul, preferred_element_type=jnp.float32)), matrix, matrix)
    timed(ours), timed(peers["matmul"])
    *theirs, matmul = compare(ours, peers, rounds)
    costs["images"] = int(np.prod(batch["images"].shape[:-3]))
    if theirs:
        both = {f"{row['peer']} seconds": row["peer_seconds"] for row in theirs}
        yield {**costs, **min(theirs, key=lambda row: row["ratio"]), **both, **peer_costs}
    rate = 2 * _MATMUL_SIDE**3 / matmul["peer_seconds"]
    share = flops / rate / matmul["seconds"]
    yield {
        **costs,
        "peer": "the matmul rate",
        "ratio": share,
        "seconds": matmul["seconds"],
        "note": f"{rate / 1e9:.0f} GFLOPS",
    }


def _plain_flops(network: Network, shapes: Variables, batch: Batch) -> float:
    """Three times XLA's count for the forward pass with native convolutions."""
    traced = jax.jit(network.apply).trace(shapes, *_pictures(batch))
    costs: Any = traced.lower(lowering_platforms=("cuda",)).cost_analysis()
    return 3 * float(costs["flops"])


def _pictures(batch: Batch) -> list[np.ndarray]:
    return [batch[name] for name in ("images", "references") if name in batch]


def _in_torch(
    step: Step, network: Network, shapes: Variables, batch: Batch, dtype: str
) -> tuple[Variables, dict[str, Callable[[], object]], Row]:
    import torch

    from benchmarks.torch_networks import counterpart
    from benchmarks.torch_steps import Trainer, peer_device

    torch.manual_seed(0)
    variables = same_weights(network, shapes, theirs := counterpart(network))
    keys = jax.random.split(jax.random.key(0), len(batch["images"]))
    episode_keys = jax.vmap(lambda key: jax.random.split(jax.random.split(key)[1], 1)[0])(keys)
    draws = {"noise": np.asarray(gumbel_draws(episode_keys, batch["images"].shape[1]))} if "quality" in batch else {}
    trainer = Trainer(theirs, step, batch | draws, dtype)
    exact: Any = network.clone(dtype=jnp.float32)
    with jax.default_matmul_precision("highest"):
        loss = jax.jit(lambda variables, batch: step.method.loss(partial(exact.apply, variables), batch, keys)["loss"])
        np.testing.assert_allclose(loss(variables, batch).mean(), trainer.loss_without_dropout(), rtol=2e-3)
    names = {f"PyTorch ({peer_device()}, eager)": False, f"PyTorch ({peer_device()}, compiled)": True}
    peers: dict[str, Callable[[], object]] = {name: trainer.stepper(compiles) for name, compiles in names.items()}
    return variables, peers, {"peer_compile_seconds": [timed(peer) for peer in peers.values()][1]}


def same_weights(network: Network, shapes: Variables, theirs: Any) -> Variables:
    import safetensors.torch

    values = [jnp.array(parameter.detach().numpy()) for parameter in theirs.parameters()]
    if network.checkpoint_names():
        with tempfile.TemporaryDirectory() as folder:
            tensors = {name: value for name, value in theirs.state_dict().items() if name != "rank.weight"}
            safetensors.torch.save_file(tensors, file := Path(folder, "weights.safetensors"))
            variables = load_pretrained(network, shapes, file)
        variables["params"] |= {"dense_rank": {"kernel": values[-1].T}} if network.rank_head else {}
        return variables
    layers = zip(sorted(shapes["params"].items()), values[::2], values[1::2], strict=True)  # by name is in order
    return {
        "params": {
            name: {"kernel": jnp.moveaxis(kernel, (0, 1), (-1, -2)).reshape(shape["kernel"].shape), "bias": bias}
            for (name, shape), kernel, bias in layers
        }
    }
