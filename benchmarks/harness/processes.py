"""What a whole process takes, from its start to its end."""

import json
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from typing import NamedTuple

from jiqa.cli.process import use_cuda_graphs

_PRINT_DEVICES = "import jax, json; print(json.dumps([device.device_kind for device in jax.devices()]))"


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # the peak resident size


def device_kinds() -> list[str]:
    """What a new process finds. This one need not take hold of them."""
    return list(json.loads(subprocess.check_output([sys.executable, "-c", _PRINT_DEVICES])))


def with_cuda_graphs() -> ProcessPoolExecutor:
    """Another process, set up as by `jiqa train --cuda-graphs`. XLA's flags cannot differ within one."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), initializer=use_cuda_graphs)


def peak_bytes(usage: resource.struct_rusage) -> int:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def cost_of_python(arguments: Sequence[str], environment: Mapping[str, str] | None = None) -> Cost:
    """Its output is shown only if it fails."""
    with tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *arguments], env=environment, stdout=subprocess.DEVNULL, stderr=errors
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            errors.seek(0)
            raise RuntimeError(f"{errors.read()}This failed: python {' '.join(arguments)}")
    return Cost(time.perf_counter() - began, peak_bytes(usage) / 1e9)


class PausedPython:
    """A process that runs only in its turns, so that two long ones meet the same changes in a machine's speed."""

    def __init__(self, arguments: Sequence[str], environment: Mapping[str, str] | None = None) -> None:
        self.seconds = 0.0  # in its turns so far
        self.has_ended = False
        self._command = [sys.executable, *arguments]
        self._environment = environment
        self._process: subprocess.Popen[bytes] | None = None
        self._held = ExitStack()
        self._errors = self._held.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115

    def take_turn(self, seconds: float | None) -> None:
        """Run for so long, or with None, to the end."""
        if self.has_ended:
            return
        began = time.perf_counter()
        process = self._process or self._start()
        process.send_signal(signal.SIGCONT)
        with suppress(subprocess.TimeoutExpired):
            process.wait(seconds)
        process.send_signal(signal.SIGSTOP)
        self.seconds += time.perf_counter() - began
        self.has_ended = process.returncode is not None
        if process.returncode:
            self._errors.seek(0)
            raise RuntimeError(f"{self._errors.read()}This failed: {' '.join(self._command)}")

    def close(self) -> None:
        self._held.close()

    def _start(self) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(self._command, env=self._environment, stdout=subprocess.DEVNULL, stderr=self._errors)
        self._process = self._held.enter_context(process)
        self._held.callback(process.kill)
        return process
