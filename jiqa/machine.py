"""What this process may use of the machine."""

import ctypes
import functools
import os
import platform
from contextlib import suppress
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 8 * 2**30


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_bytes() -> int:
    """The machine's memory, or its container's limit if that is lower."""
    if not hasattr(os, "sysconf"):  # Windows
        return _ASSUMED_MEMORY
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # it holds "max" where there is no limit
            limits.append(int(Path(file).read_text()))
    return min(limits)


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
