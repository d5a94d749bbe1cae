"""A whole RankIQA step (uint8 crops, ranking loss, gradient, SGD with momentum and decay) beside PyTorch's.

Both start from the same weights, on one device and the same cores, and must first give the same scores.
"""

import importlib.util
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import Row, compare, timed
from jiqa.data.threads import core_count
from jiqa.engine.devices import device_mesh
from jiqa.engine.optimizer import Optimizer
from jiqa.engine.step import Step, pad_groups, sharded
from jiqa.methods.rankiqa import Ranking
from jiqa.models import Network, load_pretrained
from jiqa.models.architecture import RANDOM_WEIGHTS, Architecture

# The crop, and the blocks of 12 that a CPU takes in one step. An accelerator takes the paper's four.
CASES = {"shallow": (227, 4), "alexnet": (227, 4), "vgg16": (224, 1), "resnet18": (224, 2), "resnet50": (224, 1)}
SGD = Optimizer("sgd", rate=1e-6, weight_decay=5e-4)
METHOD = Ranking()


def run(cases: Sequence[str], rounds: int) -> Iterator[Row]:
    if importlib.util.find_spec("torch") is None:
        yield {"peer": "torch"}
        return
    for case in cases:
        yield _measure(case, rounds)
        jax.clear_caches()


def _measure(case: str, rounds: int) -> Row:
    import torch

    from benchmarks import torch_networks

    crop, blocks = CASES[case]
    blocks = blocks if jax.default_backend() == "cpu" else 4
    images = np.random.default_rng(0).integers(256, size=(blocks, 12, crop, crop, 3), dtype=np.uint8)
    level = np.tile(np.arange(6, dtype=np.int32), (blocks, 2))
    device = "cuda" if jax.default_backend() == "gpu" and torch.cuda.is_available() else "cpu"

    torch.manual_seed(0)
    torch.set_num_threads(core_count())
    theirs = torch_networks.NETWORKS[case](1)
    for parameter in theirs.parameters():
        if parameter.ndim > 1:  # the default start fades with depth, and any two networks would then agree
            torch.nn.init.kaiming_normal_(parameter)
    network = Architecture(case, RANDOM_WEIGHTS, crop, batch_norm="batch").build()
    variables = _same_weights(network, theirs, images[0, :1])
    with torch.no_grad(), jax.default_matmul_precision("highest"):
        expected = theirs.eval()(torch_networks.normalised(torch.tensor(images[0]))).numpy()
        scores = jax.jit(network.apply)(variables, images[0])
    np.testing.assert_allclose(scores, expected, atol=1e-3 * np.abs(expected).max())

    # Blocks of blur, which the host has applied, so that the step adds no noise that the peer would not.
    ours = _our_step(network, variables, {"images": images, "level": level, "distortion": np.zeros(blocks, np.int32)})
    peer = _torch_step(theirs.to(device, memory_format=torch.channels_last), images, level, device)  # type: ignore[call-overload]
    first_step = timed(ours)
    peer()
    [row] = compare(ours, {f"torch ({device})": peer}, rounds)
    return {"case": case, "dtype": "float32", "images": blocks * 12, "first_step_seconds": first_step, **row}


def _same_weights(network: Network, theirs: Any, sample: np.ndarray) -> dict[str, Any]:
    import safetensors.torch

    if network.torchvision_names():
        with tempfile.TemporaryDirectory() as folder:
            safetensors.torch.save_file(theirs.state_dict(), file := Path(folder, "weights.safetensors"))
            return load_pretrained(network, jax.eval_shape(network.init, jax.random.key(0), sample), file)
    values = [jnp.array(parameter.detach().numpy()) for parameter in theirs.parameters()]
    kernels = [w.transpose(2, 3, 1, 0) if w.ndim == 4 else w.T for w in values[::2]]
    kernels[3] = kernels[3].reshape(-1, 32)
    layers = zip(("conv1", "conv2", "conv3", "conv4", "dense_out"), kernels, values[1::2], strict=True)
    return {"params": {name: {"kernel": kernel, "bias": bias} for name, kernel, bias in layers}}


def _our_step(network: Network, variables: dict[str, Any], batch: dict[str, Any]) -> Callable[[], None]:
    step = Step(METHOD, network, SGD, steps=1000)
    update, state = sharded(step, device_mesh(1), donate=True), step.start(variables)
    groups, key = pad_groups(batch, devices=1), jax.random.key(0)

    def run() -> None:
        nonlocal state
        state, _ = jax.block_until_ready(update(state, groups, key))

    return run


def _torch_step(network: Any, images: np.ndarray, level: np.ndarray, device: str) -> Callable[[], None]:
    import torch

    from benchmarks.torch_networks import normalised

    optimizer = torch.optim.SGD(network.train().parameters(), SGD.rate, SGD.momentum, weight_decay=SGD.weight_decay)
    milder = torch.tensor(level[:, :, None] < level[:, None, :], device=device)

    def run() -> None:
        optimizer.zero_grad()
        scores = network(normalised(torch.from_numpy(images).to(device).flatten(0, 1))).view(level.shape)
        loss = (torch.relu(METHOD.margin - (scores[:, :, None] - scores[:, None, :])) * milder).sum() / scores.numel()
        loss.backward()
        optimizer.step()
        loss.item()

    return run
