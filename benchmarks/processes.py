"""What a whole process takes, from its start to its end."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # the peak resident size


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
