"""Runs cases of one benchmark for `python -m benchmarks`, and prints what happens as lines of JSON.

A benchmark is a module with `CASES` and `run(case, options)`. One that sets `RUNS_COMMANDS` leaves the accelerator
to the processes that it starts.
"""

import gc
import importlib
import json
import sys
import traceback
from fnmatch import fnmatchcase

import jax

from benchmarks.harness.catalogue import MODULES
from benchmarks.harness.processes import device_kinds
from benchmarks.harness.timing import Options, Row
from jiqa.cli.process import keep_compilations, reuse_memory, take_device_memory_as_needed


def main(name: str, options: Options, already_tried: list[str]) -> None:
    reuse_memory()  # as the commands do; peers in this process gain from it too
    take_device_memory_as_needed()  # which leaves some for PyTorch
    if options.quick and name not in {"gpu", "tpu"}:  # those must see the compiler at work
        keep_compilations()
    benchmark = importlib.import_module(MODULES[name])
    if getattr(benchmark, "RUNS_COMMANDS", False):
        jax.config.update("jax_platforms", "cpu")
        devices = device_kinds()
    else:
        devices = [device.device_kind for device in jax.devices()]
    wanted = [case for case in benchmark.CASES if any(fnmatchcase(case, pattern) for pattern in options.patterns)]
    cases = [case for case in wanted if case not in already_tried]
    _send({"devices": devices, "cases": cases})
    for case in cases:
        _send({"started": case})
        try:
            for row in benchmark.run(case, options):
                _send(row)
        except ModuleNotFoundError as error:
            is_a_peer = error.name in {"torch", "torchvision"}
            _send({"peer": error.name} if is_a_peer else {"case": case, "failed": str(error)})
        except Exception as error:
            traceback.print_exc()
            _send({"case": case, "failed": f"{type(error).__name__}: {error}"})
        _free_devices()


def _send(row: Row) -> None:
    print(f"\n{json.dumps(row)}", flush=True)  # a library may have left its line unfinished


def _free_devices() -> None:
    gc.collect()
    if "torch" in sys.modules:
        sys.modules["torch"].cuda.empty_cache()


if __name__ == "__main__":
    main(sys.argv[1], Options(**json.loads(sys.argv[2])), json.loads(sys.argv[3]))
