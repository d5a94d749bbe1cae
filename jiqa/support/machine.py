"""What this process may use of the machine, within the limits of its container or its Slurm job."""

import ctypes
import functools
import math
import os
import platform
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_ASSUMED_MEMORY = 8 * 2**30


def visible_core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def core_count() -> int:
    """The cores that the process may run on, or as many as its quota of CPU time can keep busy."""
    return min([visible_core_count(), *_quotas()])


def memory_bytes() -> int:
    """The machine's memory, or the lowest limit that holds for the process."""
    if not hasattr(os, "sysconf"):  # Windows
        return _ASSUMED_MEMORY
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_memory_limits()])


@functools.cache
def _quotas() -> tuple[int, ...]:
    """In cores. `joblib.cpu_count` reads only the top control group's, and is slow to import."""
    quotas = []
    for folder in _control_groups("cpu"):
        numbers = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(numbers) == 2:
            quotas.append(math.ceil(numbers[0] / numbers[1]))
    return tuple(quotas)


@functools.cache
def _memory_limits() -> tuple[int, ...]:
    names = ("memory.max", "memory.limit_in_bytes")
    limits = [limit for folder in _control_groups("memory") for name in names for limit in _numbers(folder / name)]
    # Slurm may instead poll a job's memory, and end it. These are in MiB, and 0 is no limit.
    per_node, per_cpu, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return (*limits, *(size * 2**20 for size in (per_node, per_cpu * cpus) if size))


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of the process's control group and of all above it, in either version. Any may set a limit."""
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                top = _GROUPS / controller if controllers else _GROUPS
                yield from (top / each for each in (group, *group.parents))


def _numbers(*files: Path) -> list[int]:
    """Empty if a file is absent, or says "max" or -1 for no limit."""
    with suppress(OSError, ValueError):
        if min(numbers := [int(word) for file in files for word in file.read_text().split()]) > 0:
            return numbers
    return []


def release_memory() -> None:
    """Give back what the allocator has kept, in pieces that may be too small for what comes next."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@functools.cache
def has_intel_cpu() -> bool:
    try:
        with open("/proc/cpuinfo") as description:
            return "GenuineIntel" in description.read(1024)
    except OSError:
        return "Intel" in platform.processor()
