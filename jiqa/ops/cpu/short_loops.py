"""Calls of small programs on the tiles of an image, where a CPU's overheads would outweigh the work."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_FOR_SHORT_LOOPS = {
    "xla_cpu_prefer_vector_width": 512,  # XLA stops at 256 bits, even where a CPU has more
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # waking a thread takes longer than such a loop
}


def serial_fft_options() -> dict[str, Any] | None:
    """On a CPU, JAX 0.11's FFTs wait for their thread pool from within it, and hang once they fill it."""
    return {"xla_cpu_multi_thread_eigen": False} if jax.__version_info__[:2] == (0, 11) else None


def jit_for_short_loops(function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()) -> Any:
    """`jax.jit`, for a whole program that works on one small tile."""
    options = _FOR_SHORT_LOOPS | (serial_fft_options() or {})
    return jax.jit(function, static_argnums=static_argnums, compiler_options=options)


def aligned_start(rows: np.ndarray, latest: int) -> int:
    """A row, up to the `latest`, from which a program can read the array in place. Unless its address is a multiple of
    64, JAX copies it.
    """
    address, step = rows.ctypes.data, rows.strides[0]
    aligned = (start for start in range(latest, latest - 64, -1) if (address + start * step) % 64 == 0)
    return next(aligned, latest)
