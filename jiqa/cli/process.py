"""Settings that act on the whole process. Commands make them, and the library never does."""

import contextlib
import ctypes
import functools
import glob
import importlib.util
import mmap
import os
import platform
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import jax

from jiqa.support.cache import cache_folder
from jiqa.support.machine import core_count, memory_bytes, release_memory, visible_core_count

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # of malloc.h
_MADV_HUGEPAGE = 14  # of mman.h
_MOST_IN_HUGE_PAGES = 4 * 2**30
_COMPILED_BYTES = 10**9
_CACHE_FAULT = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


def tune_process() -> None:
    """Set up the process for a command that scores. Call it before JAX starts its devices."""
    follow_cpu_quota()
    reuse_memory()
    _release_after_compiling()
    keep_compilations()
    take_device_memory_as_needed()


def follow_cpu_quota() -> None:
    """XLA would start a thread for each of the host's cores, and a container's quota would then stall them all."""
    if core_count() < visible_core_count() and "NPROC" not in os.environ:
        os.environ.setdefault("PJRT_NPROC", str(core_count()))


def take_device_memory_as_needed() -> None:
    """JAX would take three quarters of every GPU at once. Training lets it, which keeps the memory in one piece."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def make_deterministic() -> None:
    """Have a GPU use only kernels that sum in a fixed order, and not choose among them by timing."""
    _add_xla_flag("--xla_gpu_deterministic_ops=true")


def use_cuda_graphs() -> None:
    """Take convolutions into CUDA graphs too, so that the host launches a whole step at once.

    XLA leaves them out by default, and takes this only from its environment, before it starts.
    """
    _add_xla_flag("--xla_gpu_enable_command_buffer=+CONVOLUTION")


def _add_xla_flag(flag: str) -> None:
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flag}".strip()


def divide_cpu(count: int) -> None:
    """Make so many devices of the CPU, unless it is not to do the work or the user has arranged the devices."""
    is_chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get("XLA_FLAGS", "")
    if is_chosen or jax.distributed.is_initialized() or _may_have_an_accelerator():
        return
    with contextlib.suppress(RuntimeError):  # the user's own code has started JAX
        jax.config.update("jax_num_cpu_devices", count)


def silence_abandoned_writes() -> None:
    """After a save fails, TensorStore's other writes report to a loop that Orbax has closed, each with a traceback."""
    report = sys.unraisablehook

    def report_others(unraisable: Any) -> None:
        if str(unraisable.exc_value) != "Event loop is closed":
            report(unraisable)

    sys.unraisablehook = report_others


def reuse_memory() -> None:
    """Have glibc keep what is freed. By default XLA's buffers go back to the system after each call on a CPU, and
    faulting them in again can take a quarter of the next.

    This needs all threads on one arena and its lock. With an accelerator they are loaders, and XLA's buffers are not
    on the host, so there nothing changes.
    """
    if platform.libc_ver()[0] != "glibc" or any(name.startswith("MALLOC_") for name in os.environ):
        return
    if not _may_have_an_accelerator():
        for option, value in {_TRIM_THRESHOLD: -1, _MMAP_MAX: 0, _ARENA_MAX: 1}.items():
            ctypes.CDLL(None).mallopt(option, value)
        _ask_for_huge_pages()


def _ask_for_huge_pages() -> None:
    """Many systems give them only on request, and a convolution's copies are faster in them.

    The request is for a range of addresses. So the heap is stretched ahead of need, which takes no memory.
    """
    import resource  # not on Windows

    limits = {resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)}
    if limits != {resource.RLIM_INFINITY}:
        return  # RLIMIT_AS or RLIMIT_DATA is set, so reserving 4 GB could fail
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    size = min(memory_bytes() // 4, _MOST_IN_HUGE_PAGES)
    if block := libc.malloc(ctypes.c_size_t(size)):
        first_page = block - block % mmap.PAGESIZE
        libc.madvise(ctypes.c_void_p(first_page), ctypes.c_size_t(size), _MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(block))


def _may_have_an_accelerator() -> bool:
    """Look only at what is installed: asking JAX would start threads, which keep their first malloc arenas."""
    if jax.config.values["jax_platforms"] == "cpu":
        return False
    return any(importlib.util.find_spec(plugin) for plugin in ("jax_plugins", "libtpu"))


@functools.cache
def _release_after_compiling() -> None:
    """The compiler frees many small blocks. Kept, they would add up over the sizes that a metric compiles for."""

    def on_event(event: str, *_: Any, **__: Any) -> None:
        if event.endswith("backend_compile_duration"):
            release_memory()

    jax.monitoring.register_event_duration_secs_listener(on_event)


def keep_compilations() -> None:
    """Turn on JAX's persistent cache, unless the user has placed it or there is nowhere to write.

    It stays off in a run of several processes. Only the first writes to it, so without a shared home that one alone
    would skip compiling, and the others would wait for its share of the autotuning.
    """
    if jax.config.values["jax_compilation_cache_dir"] or jax.distributed.is_initialized():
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
        _trim(folder)


def _trim(folder: Path) -> None:
    """Drop the code that was used longest ago. JAX's own limit would lock and list the folder for every program."""
    with contextlib.suppress(OSError):  # another command may be doing the same
        entries = [(entry, entry.stat()) for entry in os.scandir(folder) if entry.is_file()]
        room = _COMPILED_BYTES
        for entry, facts in sorted(entries, key=lambda each: -max(each[1].st_atime, each[1].st_mtime)):
            room -= facts.st_size
            if room < 0:
                os.unlink(entry)


def _drop_faulty_entries(folder: Path) -> None:
    """Delete truncated cache entries. JAX only warns about them, and never rewrites them."""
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
