"""Runs a benchmark in a process of its own, so that it inherits no other's memory or devices."""

import importlib.util
import json
import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from benchmarks.harness.timing import Row

# libtpu asks a cloud metadata server for its topology unless told not to, so it also gets no network.
_NO_TPU_ATTACHED = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_ACCELERATOR_TYPE": "v5litepod-8",
}
_ENVIRONMENTS = {
    "sharding": {"JAX_NUM_CPU_DEVICES": "8"},
    "tpu": _NO_TPU_ATTACHED,
    # Autotuning needs a real GPU.
    "gpu": {
        "JAX_PLATFORMS": "cpu",
        "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_autotune_level=0".strip(),
    },
}
_COMPILERS = {"tpu": ["libtpu"], "gpu": ["jax_cuda13_plugin", "jax_cuda12_plugin"]}


def rows_of(name: str, options: dict[str, Any], deadline: float = math.inf) -> Iterator[Row]:
    """A case that ends its process gives a row that says so, and a new process takes the rest.

    On an accelerator it stops at `deadline`, a `time.monotonic`.
    """
    if name in _COMPILERS and not any(map(importlib.util.find_spec, _COMPILERS[name])):
        yield {"peer": _COMPILERS[name][0]}
        return
    tried: list[str] = []
    while True:
        waiting: list[str] = []
        current = ""
        with _Worker(name, options, tried) as worker:
            for row in worker.rows():
                if "devices" in row:
                    waiting = row["cases"]
                    if set(row["devices"]) != {"cpu"}:
                        worker.stop_at(deadline)
                if "started" in row:
                    current = waiting.pop(0)
                    tried.append(current)
                else:
                    yield row
        if not worker.returncode:
            return
        if worker.ran_out_of_time:
            yield from ({"case": case, "failed": "its time ran out"} for case in filter(None, [current, *waiting]))
            return
        yield {"case": current, "failed": f"its process ended with status {worker.returncode}"}
        if not current or not waiting:
            return


class _Worker(subprocess.Popen[str]):
    def __init__(self, name: str, options: dict[str, Any], tried: list[str]) -> None:
        command = [sys.executable, "-m", "benchmarks.harness.worker", name, json.dumps(options), json.dumps(tried)]
        super().__init__(
            ["unshare", "-n", *command] if name == "tpu" else command,
            env=os.environ | _ENVIRONMENTS.get(name, {}),
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,  # so that it can be stopped together with what it starts
        )
        self._timer: threading.Timer | None = None
        self.ran_out_of_time = False

    def rows(self) -> Iterator[Row]:
        return (json.loads(line) for line in self.stdout or () if line.startswith('{"'))

    def stop_at(self, deadline: float) -> None:
        if math.isfinite(deadline):
            self._timer = threading.Timer(deadline - time.monotonic(), self._time_out)
            self._timer.start()

    def _time_out(self) -> None:
        self.ran_out_of_time = True
        self._kill_all()

    def _kill_all(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)

    def __exit__(self, kind: Any, *details: Any) -> None:
        if self._timer:
            self._timer.cancel()
        if kind:  # Ctrl-C does not reach it by itself
            self._kill_all()
        super().__exit__(kind, *details)
