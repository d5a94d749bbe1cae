"""Shards independent runs over a (run, data) mesh, and moves their arrays on and off it.

The devices of a run divide its batch. Every array has a leading axis with an entry for each device:

    device  0 1 | 2 3       two runs, on two devices each
    run     0 0 | 1 1
    shard   0 1 | 0 1       of that run's batch
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jiqa.ops.cpu.compiler import training_options
from jiqa.support import hosts
from jiqa.support.devices import AXIS

RUN = "run"
_PER_DEVICE = PartitionSpec((RUN, AXIS))


@dataclass(frozen=True)
class Placement:
    devices: Mesh  # all of them, along one axis
    runs: int = 1

    @property
    def devices_per_run(self) -> int:
        return int(self.devices.size // self.runs)

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.devices.devices.reshape(self.runs, self.devices_per_run), (RUN, AXIS))

    @cached_property
    def sharding(self) -> NamedSharding:
        return NamedSharding(self.mesh, _PER_DEVICE)

    @cached_property
    def local_shards(self) -> list[tuple[int, int]]:
        """The run and the shard of each of this host's devices, in order."""
        places = np.ndenumerate(self.mesh.devices)
        return [(run, shard) for (run, shard), device in places if device.process_index == jax.process_index()]

    def jit(self, function: Callable[..., tuple[Any, Any]]) -> Any:
        """Jit `function(shared, carried, *others) -> (carried, report)`, which is written for one device.

        Every device has the whole of `shared`. `carried` is updated in place. Every host gets each run's report,
        which must be small, and the same on all devices of the run.
        """

        def on_device(shared: Any, own: tuple[Any, ...]) -> tuple[Any, Any]:
            carried, report = function(shared, *jax.tree.map(lambda values: values[0], own))
            return jax.tree.map(lambda values: values[None], carried), jax.tree.map(lambda values: values[None], report)

        def program(shared: Any, *others: Any) -> tuple[Any, Any]:
            specs: Any = {"in_specs": (PartitionSpec(), _PER_DEVICE), "out_specs": (_PER_DEVICE, PartitionSpec(RUN))}
            return jax.shard_map(on_device, mesh=self.mesh, check_vma=False, **specs)(shared, others)

        program.__name__ = function.__name__  # for profiles
        # One host can read its reports where they are, so its runs never wait for each other.
        reports = PartitionSpec(RUN) if jax.process_count() == 1 else PartitionSpec()
        return jax.jit(
            program,
            donate_argnums=1,
            out_shardings=(self.sharding, NamedSharding(self.mesh, reports)),
            compiler_options=training_options(self.mesh),
        )

    def for_all_runs(self, values: Sequence[Any]) -> list[Any]:
        """Pad a wave's values with the first, for the runs that idle."""
        return [*values, *[values[0]] * (self.runs - len(values))]

    def put(self, by_run: Sequence[Any]) -> Any:
        """One tree for each run, of which each of its devices gets a copy."""
        trees = self.for_all_runs(by_run)
        return jax.tree.map(
            lambda *leaves: self.put_shards(np.stack(leaves)), *(trees[run] for run, _ in self.local_shards)
        )

    def put_shards(self, tree: Any) -> Any:
        """A tree of arrays with an entry for each of `local_shards`."""
        return jax.make_array_from_process_local_data(self.sharding, jax.tree.map(_single_width, tree))

    def on_mesh(self, array: jax.Array) -> Any:
        """An array that every device holds whole, as one of this mesh. Nothing is copied."""
        copies = [shard.data for shard in array.addressable_shards]
        return jax.make_array_from_single_device_arrays(array.shape, NamedSharding(self.mesh, PartitionSpec()), copies)

    def fetch(self, tree: Any, run: int) -> Any:
        """A copy of one run's arrays, on every host. It waits for the devices."""
        device = self.mesh.devices[run, 0]
        is_here = device.process_index == jax.process_index()
        shards = _shards_on(device if is_here else self.mesh.local_devices[0], tree)
        return hosts.from_host(to_host(_copied(shards)), device.process_index)

    def snapshot(self, tree: Any, run: int) -> Any:
        """Queue a copy of one run's arrays to a device of the writing host, for `to_host`. Other hosts get None.

        The host does not wait, and the next call may update the originals.
        """
        devices = self.mesh.devices.ravel().tolist()
        writers = [place for place, device in enumerate(devices) if device.process_index == 0]
        target = next((place for place in writers if place // self.devices_per_run == run), None)
        if target is None:
            target = writers[run % len(writers)]
            tree = _sender(self.mesh, run * self.devices_per_run, target)(tree)
        return _copied(_shards_on(devices[target], tree)) if hosts.is_writer() else None


def plan_waves(count: int, devices: Mesh, most_at_once: int = 0) -> Iterator[tuple[slice, Placement]]:
    """Which of so many repeats train side by side, and where. There are two placements at most.

    Repeats go across devices before a batch is divided, since they need exchange nothing.
    """
    at_once = min(most_at_once or count, devices.size)
    for first in range(0, count, at_once):
        members = min(at_once, count - first)
        runs = next(runs for runs in range(members, devices.size + 1) if devices.size % runs == 0)
        yield slice(first, first + members), Placement(devices, runs)


def to_host(snapshot: Any) -> Any:
    return jax.tree.map(lambda values: values[0], jax.device_get(snapshot))


def _shards_on(device: Any, tree: Any) -> Any:
    return jax.tree.map(lambda array: next(s.data for s in array.addressable_shards if s.device == device), tree)


def _copied(tree: Any) -> Any:
    return jax.device_put(tree, jax.tree.map(lambda array: array.sharding, tree), may_alias=False)


@cache
def _sender(mesh: Mesh, source: int, target: int) -> Any:
    """A program that sends one device's arrays to one other."""

    def send(tree: Any) -> Any:
        return jax.lax.ppermute(tree, (RUN, AXIS), [(source, target)])

    return jax.jit(jax.shard_map(send, mesh=mesh, in_specs=_PER_DEVICE, out_specs=_PER_DEVICE))


def _single_width(values: np.ndarray) -> np.ndarray:
    return values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)
