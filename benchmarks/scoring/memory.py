"""Whether `jiqa score` keeps growing while it meets new sizes: its memory after 400 of them, beside that after 100.

It starts with no compiled code. The backbones of LPIPS and DISTS are random.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness.photographs import write_cuts, write_photographs, write_rated_photographs
from benchmarks.harness.processes import cost_of_python
from benchmarks.harness.timing import Options, Row

CASES = ("psnr", "ssim", "ms_ssim", "gmsd", "fsim", "vsi", "niqe", "brisque", "lpips", "dists")
RUNS_COMMANDS = True
_BACKBONES = {"lpips": "alexnet", "dists": "vgg16"}
_MOST_GROWTH = 100  # MB
_READINGS = 20  # each figure is the median of so many, since memory swings from image to image


def run(case: str, options: Options) -> Iterator[Row]:
    # A few more than 400, so that the process is still at work when it is last measured.
    sizes = [(height, width) for height in range(256, 466, 10) for width in range(256, 456, 10)]
    np.random.default_rng(0).shuffle(sizes)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if options.images:
            write_cuts(scratch / "images", sizes, Path(options.images))
        else:
            write_photographs(scratch / "images", sizes, ".jpg")
        megabytes = _megabytes_after_each_image(_model_arguments(case, scratch), scratch)
    early, late = (float(np.median(megabytes[count - _READINGS : count])) for count in (100, 400))
    yield {
        "case": case,
        "check": "memory stays level",
        "passed": late - early <= _MOST_GROWTH,
        "megabytes": [early, late],
        "note": f"{early:.0f} MB after 100 sizes, and {late:.0f} MB after 400",
    }


def _model_arguments(case: str, scratch: Path) -> list[str]:
    if case == "niqe":
        return [case]
    if case == "brisque":
        table = write_rated_photographs(scratch / "rated", 40, 128)
        keys = [f"--config.data={table}", "--config.repeats=1"]
        cost_of_python(["-m", "jiqa.train", "--config", "brisque", "--workdir", str(scratch / "run"), *keys])
        return [str(scratch / "run" / "model")]
    if case in _BACKBONES:
        from benchmarks.peers.perceptual import write_random_backbones

        case += f":weights={write_random_backbones(scratch) / _BACKBONES[case]}.safetensors"
    return [case, "--ref", str(scratch / "images")]


def _megabytes_after_each_image(model: list[str], scratch: Path) -> list[float]:
    import psutil

    command = [sys.executable, "-m", "jiqa", "score", str(scratch / "images"), "--format", "jsonl", "--model", *model]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": "", "XDG_CACHE_HOME": str(scratch)}
    with psutil.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        megabytes = [process.memory_info().rss / 1e6 for _ in process.stdout]
    if process.returncode or not all(megabytes[:400]):
        raise RuntimeError(f"This failed, or ended before it was measured: {' '.join(command)}")
    return megabytes
