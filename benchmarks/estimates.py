"""Keeps what was read from a compiled program. Compiling takes minutes, and many presets differ only in their data."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from benchmarks.timing import peak_device_bytes
from jiqa.files import cache_folder, write_json


def compiled_program(lowered: Any, compiler: str) -> dict[str, Any]:
    """The "text" of the program as `compiler` makes it, and its "peak_bytes" and "flops" on each device."""
    identity = hashlib.sha256(f"{compiler} {jax.__version__} {lowered.as_text()}".encode()).hexdigest()
    return _kept(cache_folder() / "estimates" / f"{identity[:32]}.json", lambda: _compile(lowered))


def _compile(lowered: Any) -> dict[str, Any]:
    compiled = lowered.compile()
    flops = (compiled.cost_analysis() or {}).get("flops", 0)
    return {"text": compiled.as_text(), "peak_bytes": peak_device_bytes(compiled), "flops": flops}


def _kept(file: Path, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        return dict(json.loads(file.read_bytes()))
    content = make()
    with suppress(OSError):
        write_json(file, content)
    return content
