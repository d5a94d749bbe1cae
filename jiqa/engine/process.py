"""Settings that act on the whole process. Commands make them, and the library never does."""

import contextlib
import ctypes
import glob
import os
import platform
import re
import warnings
from pathlib import Path
from typing import Any

import jax

from jiqa.files import cache_folder

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # of malloc.h
_CACHE_FAULT = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


def tune_process() -> None:
    reuse_memory()
    keep_compilations()


def reuse_memory() -> None:
    """Have glibc keep what is freed. By default XLA's buffers go back to the system after each call on a CPU, and
    faulting them in again can take a quarter of the next.
    """
    if platform.libc_ver()[0] == "glibc" and not any(name.startswith("MALLOC_") for name in os.environ):
        for option, value in {_TRIM_THRESHOLD: -1, _MMAP_MAX: 0, _ARENA_MAX: 1}.items():
            ctypes.CDLL(None).mallopt(option, value)


def release_memory() -> None:
    """Give back what `reuse_memory` has kept, in pieces that may be too small for what comes next."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def keep_compilations() -> None:
    """Turn on JAX's persistent cache, unless the user has placed it or there is nowhere to write."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = cache_folder() / "compiled"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        _drop_faulty_entries(folder)


def _drop_faulty_entries(folder: Path) -> None:
    """Of an entry that was cut short, JAX only warns, and it never writes it again."""
    show = warnings.showwarning

    def drop_or_show(message: Warning | str, *details: Any, **named: Any) -> None:
        if not (fault := re.match(_CACHE_FAULT, str(message))):
            return show(message, *details, **named)
        with contextlib.suppress(OSError):
            for entry in folder.glob(f"{glob.escape(fault[2])}-*"):
                entry.unlink()
        return None

    warnings.filterwarnings("always", _CACHE_FAULT)
    warnings.showwarning = drop_or_show
