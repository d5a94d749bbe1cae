"""Batches on their way to the devices. A host draws only the groups that its own devices take."""

import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jiqa.data.pipeline import batches
from jiqa.engine.devices import AXIS
from jiqa.engine.step import Groups, group_order
from jiqa.methods.material import Material
from jiqa.methods.method import Batch, Method


def draw_batch(
    method: Method, material: Material, items: Sequence[Any], rng: np.random.Generator, numbers: Sequence[int]
) -> Batch:
    """These groups of one step, where -1 pads. Each has its own random stream, so no other group affects it."""
    groups, seed = method.groups(items, rng), int(rng.integers(2**63))
    wanted = [max(number, 0) for number in numbers]
    drawn = {n: method.draw(material, groups[n], np.random.default_rng([seed, n])) for n in set(wanted)}
    return {name: _single_width(np.array([drawn[n][name] for n in wanted])) for name in drawn[wanted[0]]}


def _single_width(values: np.ndarray) -> np.ndarray:
    return values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)


class Feed:
    """`take` gives each step's groups in turn, with their copy to the devices already under way."""

    def __init__(
        self, method: Method, material: Material, items: Sequence[Any], mesh: Mesh, passes: int, seed: int, steps: range
    ) -> None:
        self.group_count = len(method.groups([items[0]] * method.items_per_step(), np.random.default_rng(0)))
        self._order = group_order(self.group_count, mesh.size, passes)
        self.padding = len(self._order) - self.group_count
        self.idle_seconds = 0.0
        self.failure: Exception | None = None
        self._sharding, self._steps, self._last_step = NamedSharding(mesh, PartitionSpec(AXIS)), iter(steps), steps.stop
        rows = sorted(self._sharding.addressable_devices_indices_map(self._order.shape).values())  # type: ignore[type-var]
        self._numbers = np.concatenate([self._order[index] for index in rows])

        def draw(chosen: Sequence[Any], rng: np.random.Generator) -> Batch:
            return draw_batch(method, material, chosen, rng, self._numbers.tolist())

        self._stream = batches(items, method.items_per_step(), draw, seed=seed, steps=steps)

    def take(self, running: Any = None) -> Groups | None:
        """None after the last step, or after a `failure`. The wait is idle time if `running`, the newest result, is
        ready by its end."""
        if (step := next(self._steps, None)) is None:
            return None
        start = time.perf_counter()
        try:
            batch = next(self._stream)
        except Exception as error:
            if running is None or jax.process_count() > 1:  # nothing to save, or hosts that would not save with us
                raise
            self.failure = error
            return None
        if running is None or running.is_ready():
            self.idle_seconds += time.perf_counter() - start
        batch["progress"] = np.full(len(self._numbers), step / self._last_step, np.float32)
        groups: Groups = jax.make_array_from_process_local_data(self._sharding, Groups(batch, self._numbers))
        return groups

    def close(self) -> None:
        self._stream.close()
