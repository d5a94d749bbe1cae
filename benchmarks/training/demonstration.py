"""`python -m jiqa.train --config configs/rankiqa.py`, from start to end. It must learn to rank distortions.

Its caches start empty, except in a quick run.
"""

import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness.processes import cost_of_python
from benchmarks.harness.timing import Options, Row

CASES = ("rankiqa",)
RUNS_COMMANDS = True
_LEAST_ACCURACY = 0.7  # chance is 0.5, and a CPU reaches 0.84


def run(case: str, options: Options) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        workdir = Path(folder, "run")
        command = ["-m", "jiqa.train", "--config", f"configs/{case}.py", "--workdir", str(workdir)]
        cost = cost_of_python(command, os.environ | ({} if options.quick else {"XDG_CACHE_HOME": folder}))
        last = json.loads((workdir / "metrics.jsonl").read_text().splitlines()[-1])
    figures = {name: last[name] for name in ("ranking_accuracy", "images_per_second", "input_wait")}
    yield {
        "case": case,
        "dtype": "auto",
        "check": "learning",
        "passed": last["ranking_accuracy"] >= _LEAST_ACCURACY,
        "seconds": cost.seconds,
        **figures,
        "note": f"{cost.seconds:.0f} s, " + ", ".join(f"{name} {value:.2f}" for name, value in figures.items()),
    }
