"""A step's batch, and how it is divided among passes and devices.

Passes take whole groups. Within a pass, the devices share out the crops, whatever group those are of.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jiqa.parts.sampler import Labels


class Inputs(NamedTuple):
    """What the network is to see, with a row for each crop. Until it is cut, a crop is its corner in an atlas."""

    images: Any
    references: Any = None
    distortion: Any = None
    level: Any = None


class Batch(NamedTuple):
    inputs: Inputs  # one device's share, pass by pass
    labels: Labels  # of all groups


@dataclass(frozen=True)
class Layout:
    groups: int
    crops: int  # in a group
    devices: int = 1
    passes: int = 1

    @cached_property
    def group_numbers(self) -> np.ndarray:
        """[passes, groups of each], where -1 pads. A pass holds the same groups on any number of devices."""
        numbers = np.full((self.passes, math.ceil(self.groups / self.passes)), -1, np.int32)
        for row, members in zip(numbers, np.array_split(np.arange(self.groups), self.passes), strict=True):
            row[: len(members)] = members
        return numbers

    @cached_property
    def crop_numbers(self) -> np.ndarray:
        """[devices, passes, crops of each], counting through the whole batch, where -1 pads."""
        groups = self.group_numbers[..., None]
        numbers = np.where(groups < 0, -1, groups * self.crops + np.arange(self.crops)).reshape(self.passes, -1)
        padding = -numbers.shape[1] % self.devices
        numbers = np.pad(numbers, ((0, 0), (0, padding)), constant_values=-1)
        return numbers.reshape(self.passes, self.devices, -1).swapaxes(0, 1).astype(np.int32)

    def share(self, tree: Any, device: int, axis: int = 0) -> Any:
        """One device's crops, from arrays that have `[groups, crops]` at this axis."""
        chosen = np.maximum(self.crop_numbers[device].ravel(), 0)

        def taken(values: np.ndarray) -> np.ndarray:
            return values.reshape(*values.shape[:axis], -1, *values.shape[axis + 2 :]).take(chosen, axis)

        return jax.tree.map(taken, tree)

    def divided(self, batch: Batch) -> Batch:
        """From inputs of `[groups, crops]`, the shares of all devices, one after another."""
        shares = [self.share(batch.inputs, device) for device in range(self.devices)]
        return Batch(jax.tree.map(lambda *parts: np.concatenate(parts), *shares), batch.labels)
