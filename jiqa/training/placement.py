"""Where repeats that train side by side lie on the devices.

The devices form lanes. A lane's devices divide a batch among them, and a lane may hold a stack of repeats under
`vmap`. Each place in a stack is a slot. An array has a row for each slot of each device:

    devices 0 1 | 2 3       2 lanes of width 2, with stacks of 1
    slot    0 0 | 1 1
    part    0 1 | 0 1       of that slot's batch
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jiqa.devices import AXIS, is_cpu
from jiqa.ops.platforms import cores_for_each_device
from jiqa.training import hosts

LANE = "lane"
STACK = "stack"
_BY_ROW = PartitionSpec((LANE, AXIS))


class Row(NamedTuple):
    slot: int
    part: int


@dataclass(frozen=True)
class Placement:
    devices: Mesh  # all of them, along one axis
    lanes: int = 1
    stack: int = 1

    @property
    def width(self) -> int:
        return int(self.devices.size // self.lanes)

    @property
    def slots(self) -> int:
        return self.lanes * self.stack

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.devices.devices.reshape(self.lanes, self.width), (LANE, AXIS))

    @cached_property
    def by_row(self) -> NamedSharding:
        return NamedSharding(self.mesh, _BY_ROW)

    @cached_property
    def local_rows(self) -> list[Row]:
        """The rows of this host's devices, in order."""
        return [
            Row(lane * self.stack + place, part)
            for (lane, part), device in np.ndenumerate(self.mesh.devices)
            if device.process_index == jax.process_index()
            for place in range(self.stack)
        ]

    def program(self, function: Callable[..., tuple[Any, Any]]) -> Any:
        """Jit `function(shared, carried, *others) -> (carried, report)`, which is written for one row.

        Every device has the whole of `shared`. `carried` is updated in place. Every host gets each slot's report,
        which must be small, and the same on all devices of a lane.
        """

        def on_device(shared: Any, rows: tuple[Any, ...]) -> tuple[Any, Any]:
            if self.stack > 1:
                carried, report = jax.vmap(lambda row: function(shared, *row), axis_name=STACK)(rows)
            else:
                results = function(shared, *jax.tree.map(lambda values: values[0], rows))
                carried, report = jax.tree.map(lambda values: values[None], results)
            return carried, jax.lax.all_gather(report, LANE, tiled=True) if self.lanes > 1 else report

        whole = PartitionSpec()
        mapped = jax.shard_map(
            on_device, mesh=self.mesh, in_specs=(whole, _BY_ROW), out_specs=(_BY_ROW, whole), check_vma=False
        )

        def program(shared: Any, *rows: Any) -> tuple[Any, Any]:
            return mapped(shared, rows)

        program.__name__ = function.__name__  # for profiles
        return jax.jit(program, donate_argnums=1, compiler_options=_options_on_cpus() if is_cpu(self.mesh) else None)

    def put(self, by_slot: Sequence[Any]) -> Any:
        """One tree for each slot, of which each device of its lane gets a copy."""
        trees = [by_slot[row.slot] for row in self.local_rows]
        return jax.tree.map(lambda *leaves: self.put_rows(np.stack(leaves)), *trees)

    def put_rows(self, rows: Any) -> Any:
        """A tree of arrays that hold this host's rows."""
        return jax.make_array_from_process_local_data(self.by_row, jax.tree.map(_single_width, rows))

    def fetch(self, tree: Any, slot: int) -> Any:
        """A copy of one slot's arrays, on every host."""
        lane, place = divmod(slot, self.stack)
        device = self.mesh.devices[lane, 0]

        def shard_of(array: jax.Array) -> Any:
            held = (shard.data for shard in array.addressable_shards if shard.device == device)
            return next(held, None) if device.process_index == jax.process_index() else array.addressable_data(0)

        shards = jax.device_get(jax.tree.map(shard_of, tree))
        # A CPU gives a view of memory that the next call will write to.
        own = jax.tree.map(lambda rows: np.array(rows[place], copy=is_cpu(self.mesh) or None), shards)
        return hosts.from_host(own, device.process_index)


def _options_on_cpus() -> dict[str, str]:
    # That pass runs before equal work is merged, so the gradient of a convolution would cut its input into tiles again.
    passes = ["while-loop-invariant-code-motion"]
    if cores_for_each_device() == 1:
        passes.append("cpu-parallel-task-assigner")  # no core is free to take a share of a loop
    return {"xla_disable_hlo_passes": ",".join(passes)}


def _single_width(values: np.ndarray) -> np.ndarray:
    return values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)
