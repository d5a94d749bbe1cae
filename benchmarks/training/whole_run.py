"""`diqam:cpu` with two repeats, from the start of the process to results.json, beside a PyTorch script.

Each of our runs starts with empty caches, so compiling and decoding are counted. A quick run is shortened. On a CPU
the two processes take turns, and each is timed only in its own.
"""

import importlib.util
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.harness.photographs import write_rated_photographs
from benchmarks.harness.processes import PausedPython, device_kinds
from benchmarks.harness.timing import Options, Row, rows_of_ratios

CASES = ("diqam:cpu",)
RUNS_COMMANDS = True
_QUICK_BUDGET = 0.1
_GENERATED_IMAGES = 200
_SECONDS_IN_A_TURN = 10


def run(case: str, options: Options) -> Iterator[Row]:
    if not importlib.util.find_spec("torch"):
        yield {"peer": "torch"}
        return
    budget = _QUICK_BUDGET if options.quick else 1.0
    # An accelerator would go on with its queue while the process is paused.
    is_on_cpu = set(device_kinds()) == {"cpu"}
    turn = _SECONDS_IN_A_TURN if is_on_cpu else None
    with tempfile.TemporaryDirectory() as scratch:
        if options.images:
            table = Path(options.images, "scores.csv")
        else:
            table = write_rated_photographs(Path(scratch, "images"), _GENERATED_IMAGES, 384)
        home = Path(scratch, "home")
        seconds = [_one_round(case, table, budget, home, turn) for _ in range(1 if options.quick else options.rounds)]
        [row] = rows_of_ratios(np.array(seconds), ["a PyTorch script"])
        results = [home / "run" / "results.json", home / "results.json"]
        ours, theirs = (json.loads(file.read_text()) for file in results)
    if is_on_cpu != (theirs["device"] == "cpu"):
        raise RuntimeError(f"The script ran on {theirs['device']} and jiqa did not, so their ratio would mean nothing.")
    srocc, peer_srocc = ours["srocc"], theirs["srocc"]
    note = f"budget {budget:g}; SROCC {srocc}, and the peer's {peer_srocc}"
    yield {
        "case": case,
        "dtype": "auto",
        "budget": budget,
        "srocc": srocc,
        "peer_srocc": peer_srocc,
        **row,
        "note": note,
    }


def _one_round(case: str, table: Path, budget: float, home: Path, turn: float | None) -> tuple[float, float]:
    """Our seconds, and the script's."""
    shutil.rmtree(home, ignore_errors=True)
    workdir = home / "run"
    splits = workdir / "splits.json"
    keys = [f"--config.data={table}", "--config.repeats=2", f"--config.budget={budget}"]
    command = ["-m", "jiqa.train", "--config", case, "--workdir", str(workdir), *keys]
    script = ["-m", "benchmarks.peers.wadiqam_script", *map(str, [table, splits, budget, home / "results.json"])]
    with (
        closing(PausedPython(command, os.environ | {"XDG_CACHE_HOME": str(home)})) as ours,
        closing(PausedPython(script)) as theirs,
    ):
        while not (ours.has_ended and theirs.has_ended):
            ours.take_turn(turn)
            if ours.has_ended or splits.exists():
                theirs.take_turn(turn)
    return ours.seconds, theirs.seconds
