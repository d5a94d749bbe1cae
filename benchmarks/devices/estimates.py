"""Keeps what was read from a compiled program. Compiling takes minutes, and many presets differ only in their data."""

import json
import os
import tempfile
from pathlib import Path
from typing import Any

import jax

from benchmarks.harness.timing import peak_device_bytes
from jiqa.support.cache import cached


def compiled_program(lowered: Any, compiler: str) -> dict[str, Any]:
    """The "text" that `compiler` makes, a GPU's "thunks", and each device's "peak_bytes" and "flops"."""
    facts = [compiler, jax.__version__, os.environ.get("XLA_FLAGS"), lowered.as_text()]
    return dict(json.loads(cached("estimates", facts, lambda: json.dumps(_compile(lowered)).encode()).item()))


def _compile(lowered: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as dump:
        compiled = lowered.compile({"xla_dump_to": dump})
        thunks = "".join(file.read_text() for file in Path(dump).glob("*thunk_sequence_after_thunk_passes.txt"))
    flops = (compiled.cost_analysis() or {}).get("flops", 0)
    return {"text": compiled.as_text(), "thunks": thunks, "peak_bytes": peak_device_bytes(compiled), "flops": flops}
