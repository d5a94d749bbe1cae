"""One run on several hosts. The first alone reads and writes the work directory, so they need share no disk."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jiqa.errors import InputError
from jiqa.ops.integers import ceil_div

_VARIABLES = ("JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID")
_is_alone = ContextVar("alone", default=False)


def join(detect: bool) -> None:
    """Join the other hosts that the environment names, or with `detect`, that Slurm, Open MPI or a TPU pod knows."""
    address, count, index = (os.environ.get(name, "") for name in _VARIABLES)
    advice = f"Set {', '.join(_VARIABLES)} to HOST:PORT, the number of processes, and this one's number from 0."
    if count or index:
        if not (":" in address and count.isdecimal() and index.isdecimal() and int(index) < int(count)):
            raise InputError(f"The other hosts cannot be found. {advice}")
        jax.distributed.initialize(address, int(count), int(index), cluster_detection_method="deactivate")
    elif detect:
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise InputError(f"--distributed found neither Slurm, Open MPI nor a TPU pod. {advice}") from error


def is_writer() -> bool:
    return jax.process_index() == 0


def from_writer(values: Any) -> Any:
    return from_host(values, 0)


def from_host(values: Any, host: int) -> Any:
    """That host's arrays, on every host. The others give arrays of the same shapes."""
    if jax.process_count() == 1:
        return values
    return multihost_utils.broadcast_one_to_all(values, is_source=jax.process_index() == host)


def from_all(row: np.ndarray) -> np.ndarray:
    """Every host's row, in their order."""
    return np.asarray(shared_out(jax.process_count(), lambda _: row[None]))


def shared_out(count: int, compute: Callable[[Sequence[int]], Any]) -> Any:
    """`compute(range(count))`, a tree of arrays with a row for each number, of which each host works out a share."""
    if jax.process_count() == 1 or _is_alone.get():
        return compute(range(count))
    share = ceil_div(count, jax.process_count())
    mine = compute(np.minimum(share * jax.process_index() + np.arange(share), count - 1).tolist())

    def gathered(rows: np.ndarray) -> np.ndarray:
        raw = np.ascontiguousarray(rows).view(np.uint8)  # or float64 would be rounded on its way
        return np.asarray(multihost_utils.process_allgather(raw, tiled=True)).view(rows.dtype)[:count]

    return jax.tree.map(gathered, mine)


@contextmanager
def alone() -> Iterator[None]:
    """Act as the only host, for what the writing host scores after the others have finished."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


def all_agree(digest: bytes) -> bool:
    digests = from_all(np.frombuffer(digest, np.uint8))
    return bool((digests == digests[0]).all())


@contextmanager
def failing_together() -> Iterator[None]:
    """Make an input error on one host stop all of them. Otherwise the others would wait for it."""

    def failures(failed: bool) -> np.ndarray:
        return np.flatnonzero(from_all(np.array([failed])))

    try:
        yield
    except (InputError, OSError):
        failures(True)
        raise
    if len(failed := failures(False)):
        raise failure_of(failed[0])


def failure_of(host: int) -> InputError:
    return InputError(f"Process {host} has stopped, and its log says why.")
