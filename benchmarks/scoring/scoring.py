"""Scoring a folder, from the start of the process to its last line, beside a script that does the same with a peer.

The first run of each is not counted: it fills the page cache, and our cache of compiled code. "cold" rows, which
compare 100 sizes with one, start with no compiled code.
"""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from benchmarks.harness.photographs import linked, write_photographs
from benchmarks.harness.timing import Options, Row, compare, timed
from jiqa.datasets.dataset import LabelScale
from jiqa.images.folders import find_images
from jiqa.images.loading import load_image
from jiqa.images.policy import CropPolicy
from jiqa.methods.diqam import PatchRegression
from jiqa.models.architecture import Architecture, Preprocessing
from jiqa.models.variables import variable_shapes
from jiqa.scoring.model import Model
from jiqa.scoring.readouts import Weighted
from jiqa.scoring.saved_model import save_model

_FOR_ANY_SIZE = ("wadiqam", "psnr", "ssim", "ms_ssim", "gmsd", "vsi")
CASES = ("wadiqam", "gmsd", "vsi", *(f"{name}, 100 sizes" for name in _FOR_ANY_SIZE))
RUNS_COMMANDS = True
_PEERS = {"wadiqam": ("pyiqa",), "gmsd": ("pyiqa", "piq"), "vsi": ("pyiqa", "piq")}
_COUNT, _SIDE = 500, 500


def _write_wadiqam(folder: Path) -> None:
    """Random weights, for us and for pyiqa, whose network takes RGB in 0-1 and all whole patches."""
    import safetensors.torch
    import torch

    from benchmarks.peers.networks import counterpart
    from benchmarks.peers.setup import same_weights

    method, architecture = (
        PatchRegression(),
        Architecture("diqam", "random", 32, "frozen", Preprocessing((0, 0, 0), (1, 1, 1))),
    )
    network = method.network(architecture, jnp.float32)
    torch.manual_seed(0)
    tensors = (theirs := counterpart(network)).state_dict()
    tensors["importance.3.bias"] += 5  # so that no image's weights are all 0, where the two differ
    variables = same_weights(network, variable_shapes(network, 32), theirs)
    options = method.network_options(architecture)
    save_model(
        Model(architecture, variables, Weighted(), CropPolicy(placement="grid"), LabelScale(0, 100), options), folder
    )
    safetensors.torch.save_file({str(i): tensor for i, tensor in enumerate(tensors.values())}, folder / "peer")


def _scores(command: Sequence[object], cache: Path | None) -> list[float]:
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": "", "XDG_CACHE_HOME": str(cache or empty)}
        done = subprocess.run(
            [sys.executable, "-m", *map(str, command)], env=environment, capture_output=True, text=True
        )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return [json.loads(line)["score"] for line in done.stdout.splitlines() if line.startswith("{")]


def _ours(name: str, folder: Path, scratch: Path, *, cold: bool = False) -> list[float]:
    """Each image is compared with itself, which is as much work as any other reference."""
    model = [scratch / name] if name == "wadiqam" else [name, "--ref", folder]
    return _scores(["jiqa", "score", folder, "--format", "jsonl", "--model", *model], None if cold else scratch)


def _beside_peers(name: str, scratch: Path, rounds: int) -> Iterator[Row]:
    def theirs(peer: str, folder: str) -> list[float]:
        return _scores(
            ["benchmarks.peers.score_folder", peer, name, scratch / folder, scratch / "wadiqam/peer"], scratch
        )

    peers = [peer for peer in _PEERS[name] if importlib.util.find_spec(peer)]
    yield from ({"peer": peer} for peer in _PEERS[name] if peer not in peers)
    if not peers:
        return
    first_run = timed(partial(_ours, name, scratch / "few", scratch))
    for peer in peers:
        np.testing.assert_allclose(theirs(peer, "few"), _ours(name, scratch / "few", scratch), rtol=1e-3, atol=1e-4)
    count, runs = len(os.listdir(scratch / "all")), {peer: partial(theirs, peer, "all") for peer in peers}
    for row in compare(partial(_ours, name, scratch / "all", scratch), runs, rounds):
        yield {**row, "images": count, "first_run_seconds": first_run, "note": f"{count / row['seconds']:.1f} images/s"}


def _many_sizes(name: str, scratch: Path, rounds: int) -> Iterator[Row]:
    """`ratio` is of the time for each pixel."""
    sizes = [(height, width) for height in range(410, 600, 20) for width in range(410, 600, 20)]
    write_photographs(scratch / "sizes", sizes, ".jpg")
    write_photographs(scratch / "size", [(_SIDE, _SIDE)] * len(sizes), ".jpg")
    pixels = [sum(load_image(file).size for file in find_images(scratch / folder)) for folder in ("sizes", "size")]
    assert pixels[0] == pixels[1]
    many, one = (partial(_ours, name, scratch / folder, scratch, cold=True) for folder in ("sizes", "size"))
    yield from compare(many, {"itself on one size (cold)": one}, rounds)


def run(case: str, options: Options) -> Iterator[Row]:
    name, _, sizes = case.partition(",")
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if name == "wadiqam":
            _write_wadiqam(scratch / "wadiqam")
        if sizes:
            rows = _many_sizes(name, scratch, options.rounds)
        else:
            _link_photographs(scratch, options.images)
            rows = _beside_peers(name, scratch, options.rounds)
        for row in rows:
            yield {"case": case, "dtype": "float32", **row}


def _link_photographs(scratch: Path, images: str) -> None:
    if images:
        files = list(find_images(Path(images)))[:_COUNT]
    else:
        files = write_photographs(scratch / "made", [(_SIDE, _SIDE)] * _COUNT, ".jpg")
    linked(files, scratch / "all")
    linked(files[:3], scratch / "few")
