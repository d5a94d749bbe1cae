"""Runs one benchmark for `python -m benchmarks`, and prints its rows as JSON."""

import importlib
import json
import sys
from fnmatch import fnmatchcase

import jax

from benchmarks.timing import Options
from jiqa.engine.process import reuse_memory

if __name__ == "__main__":
    reuse_memory()  # as the commands do; peers in this process gain from it too
    benchmark, options = importlib.import_module(f"benchmarks.{sys.argv[1]}"), Options(**json.loads(sys.argv[2]))
    print(json.dumps({"devices": [device.device_kind for device in jax.devices()]}))
    if cases := [case for case in benchmark.CASES if any(fnmatchcase(case, wanted) for wanted in options.patterns)]:
        for row in benchmark.run(cases, options):
            print(json.dumps(row), flush=True)
