"""LPIPS and DISTS on batches of 256x256, as a score and as a loss with its gradient, beside every peer that has them.

The score is a scorer's, from arrays on the host. The peers get tensors that are already on their device, in whichever
of PyTorch's two memory layouts is faster for them. The backbones are random, and each peer must give our values.
"""

import importlib.util
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import skimage.data

import jiqa
from benchmarks.harness.timing import Options, Row, compare, timed
from jiqa.distortions import RECIPES

_BATCH = 8
_SIDE = 256
_METRICS = {
    "lpips_alex": ("lpips", "alexnet"),
    "lpips_vgg": ("lpips:net=vgg", "vgg16"),
    "dists": ("dists", "vgg16"),
}
CASES = [f"{metric} {use}" for metric in _METRICS for use in ("score", "loss")]


def run(case: str, options: Options) -> Iterator[Row]:
    from benchmarks.peers import perceptual, setup

    metric, use = case.split()
    spelling, backbone = _METRICS[metric]
    images, references = _pairs()
    device = setup.peer_device()
    packages = {
        "DISTS_pytorch" if metric == "dists" else "lpips": perceptual.authors,
        "piq": perceptual.piq,
        "pyiqa": perceptual.pyiqa,
    }
    peers = {}
    with tempfile.TemporaryDirectory() as name:
        folder = perceptual.write_random_backbones(Path(name))
        scorer = jiqa.load(spelling, weights=folder / f"{backbone}.safetensors")
        for package, make in packages.items():
            if not importlib.util.find_spec(package):
                yield {"peer": package}
            elif peer := make(metric, folder, device):
                layouts = [_in_torch(peer, use, device, images, references, last) for last in (False, True)]
                peers[package] = min(layouts, key=lambda call: min(timed(call), timed(call)))

    ours: Any = partial(scorer, images, references)
    if use == "loss":
        gradient = jax.jit(jax.grad(lambda x, y: scorer.loss(x, y).sum()))
        ours = partial(gradient, jnp.asarray(images), jnp.asarray(references))
    first_call = timed(ours)
    result = np.asarray(ours())
    differences = {
        name: float(np.linalg.norm(peer() - result) / np.linalg.norm(result)) for name, peer in peers.items()
    }
    if far := {name: difference for name, difference in differences.items() if not difference < 0.02}:
        raise AssertionError(f"{case}: these peers compute something else: {far}")
    for row in compare(ours, peers, options.rounds) if peers else ():
        facts = {"first_call_seconds": first_call, "difference": differences[row["peer"]]}
        yield {"case": case, "dtype": "float32", **facts, **row}


def _pairs() -> tuple[np.ndarray, np.ndarray]:
    photograph = skimage.data.astronaut()
    references = np.stack([photograph[32 * i : 32 * i + _SIDE, 32 * i : 32 * i + _SIDE] for i in range(_BATCH)])
    images = np.stack([RECIPES["waterloo"][1](each, np.random.default_rng(0), 1) for each in references])
    return images / np.float32(255), references / np.float32(255)


def _in_torch(peer: Any, use: str, device: Any, images: np.ndarray, references: np.ndarray, channels_last: bool) -> Any:
    import torch

    torch.backends.cudnn.allow_tf32 = False  # ours work at full precision
    layout = torch.channels_last if channels_last else torch.contiguous_format
    x, y = (
        torch.tensor(z).permute(0, 3, 1, 2).contiguous(memory_format=layout).to(device) for z in (images, references)
    )

    def score() -> np.ndarray:
        with torch.inference_mode():
            return np.asarray(peer(x, y).cpu())

    def gradient() -> np.ndarray:
        variable = x.detach().requires_grad_()
        [slope] = torch.autograd.grad(peer(variable, y).sum(), variable)
        return np.asarray(slope.permute(0, 2, 3, 1).cpu())

    return gradient if use == "loss" else score
