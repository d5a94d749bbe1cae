"""One run on several hosts. The first alone reads and writes the work directory, so they need share no disk."""

import functools
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

from jiqa.support.devices import AXIS, device_mesh
from jiqa.support.errors import InputError
from jiqa.support.integers import ceil_div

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
            jax.distributed.initialize(local_device_ids=local_gpus(os.environ))
        except ValueError as error:
            raise InputError(f"--distributed found neither Slurm, Open MPI nor a TPU pod. {advice}") from error


def local_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """This task's share of the GPUs that it can see. An empty list takes them all, and None leaves the choice to JAX.

    JAX gives a task the one GPU of its number on the node. That leaves the others idle under one task for each node,
    and finds none where each task is bound to its own.
    """
    if "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in environment:
        tasks, own = (int(environment[f"OMPI_COMM_WORLD_LOCAL_{name}"]) for name in ("SIZE", "RANK"))
    elif "SLURM_STEP_TASKS_PER_NODE" in environment:  # such as "2(x3),1"
        groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment["SLURM_STEP_TASKS_PER_NODE"])
        by_node = [int(count) for count, nodes in groups for _ in range(int(nodes or 1))]
        tasks, own = by_node[int(environment["SLURM_NODEID"])], int(environment["SLURM_LOCALID"])
    else:
        return None
    if tasks == 1 or "SLURM_GPUS_PER_TASK" in environment:
        return []
    if not (visible := environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")):
        return None
    share = len(visible.split(",")) // tasks
    return list(range(own * share, (own + 1) * share))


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


class Poll:
    """Gathers a small row from every host at each call, without making the devices wait for their hosts.

    The exchange queues behind the devices' work. So on several hosts a call gives the rows of the call before, and
    zeros at first, unless it is told to `wait`.
    """

    DELAY = 1  # in calls

    def __init__(self) -> None:
        self._queued: Any = None

    def __call__(self, row: np.ndarray, *, wait: bool = False) -> np.ndarray:
        """[hosts or their devices, values]. The writing host's comes first."""
        if jax.process_count() == 1:
            return row[None]
        mesh = device_mesh()
        own = np.tile(row, (jax.local_device_count(), 1))
        rows = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec(AXIS)), own)
        earlier, self._queued = self._queued, _gatherer(mesh)(rows)
        if (answer := self._queued if wait else earlier) is None:
            return np.zeros_like(own)
        return np.asarray(answer)[np.argsort([device.process_index for device in mesh.devices], kind="stable")]


@functools.cache
def _gatherer(mesh: jax.sharding.Mesh) -> Any:
    return jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))


@contextmanager
def parting() -> Iterator[None]:
    """Leave the other hosts, which all call this, and go on as the only one.

    Otherwise they would wait for the writing host as they exit, and after five minutes JAX would abort it.
    """
    from_all(np.zeros(1))  # this waits for the slowest, as shutting down would not
    jax.distributed.shutdown()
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
