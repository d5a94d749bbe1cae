"""Which repeats train side by side, and how they share the devices.

Repeats go across devices before a batch is divided, since they need exchange nothing.
"""

import math
from typing import NamedTuple

from jax.sharding import Mesh

from jiqa.devices import platform_of
from jiqa.experiment.config import Config
from jiqa.machine import core_count, memory_bytes
from jiqa.ops.integers import largest_divisor
from jiqa.training.placement import Placement

_PIXELS_THAT_FILL_A_DEVICE = 1_500_000  # in a step
_MOST_STACKED_WEIGHTS = 2**25  # with more, updating them is the work, and stacking saves none of that
_TALLEST_STACK = 5
_MEMORY_FOR_A_CPU_DEVICE = 2**31


class Wave(NamedTuple):
    repeats: slice
    placement: Placement


def tallest_stack(devices: Mesh, pixels: int, weights: int) -> int:
    """How many repeats it pays to run on one device, for a step on so many pixels with so many weights.

    A stack saves the starts of small kernels, which only a GPU pays for.
    """
    if platform_of(devices) != "gpu":
        return 1
    return max(min(_PIXELS_THAT_FILL_A_DEVICE // pixels, _MOST_STACKED_WEIGHTS // weights, _TALLEST_STACK), 1)


def best_cpu_device_count(config: Config) -> int:
    """How many devices to make of a CPU. Small repeats are faster side by side than with all cores on each in turn.

    The count divides the repeats, so that none is left over to divide its batch.
    """
    settings = config.settings
    methods = [config.sections[name].method for name in settings.stages]
    if not all(method._has_small_steps(settings.network.crop) for method in methods):
        return 1
    most = min(settings.parallel_repeats or settings.repeats, core_count(), memory_bytes() // _MEMORY_FOR_A_CPU_DEVICE)
    return largest_divisor(settings.repeats, most)


def plan_waves(count: int, devices: Mesh, parallel_repeats: int, tallest: int = 1) -> list[Wave]:
    """Waves of `parallel_repeats`; or if that is 0, the fewest waves in which no stack is taller than `tallest`."""
    if parallel_repeats:
        at_once = min(parallel_repeats, count)
    else:
        wave_count = math.ceil(count / (tallest * devices.size))
        at_once = devices.size * math.ceil(count / (wave_count * devices.size))
    stack = math.ceil(at_once / devices.size)
    waves = []
    for first in range(0, count, at_once):
        members = min(at_once, count - first)
        # Leftover repeats divide their batch. But a stack keeps its placement, and so its compiled program.
        needed = math.ceil(at_once / stack) if stack > 1 else members
        lanes = next(lanes for lanes in range(needed, devices.size + 1) if devices.size % lanes == 0)
        waves.append(Wave(slice(first, first + members), Placement(devices, lanes, stack)))
    return waves
