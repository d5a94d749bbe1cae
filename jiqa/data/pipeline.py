"""The grain pipeline. A step's batch depends on the seed and the step alone, so resuming needs no saved position."""

from collections.abc import Callable, Sequence
from typing import Any

import grain
import numpy as np

from jiqa.cores import core_count


def batches(
    items: Sequence[Any],
    per_step: int,
    draw: Callable[[Sequence[Any], np.random.Generator], Any],
    *,
    seed: int,
    steps: range,
) -> grain.DatasetIterator[Any]:
    """`draw` of `per_step` items for each of `steps`, going through the items in a new order each epoch."""
    threads = min(core_count(), 32)
    return iter(
        grain.MapDataset.range(len(items))
        .seed(seed)
        .shuffle()
        .repeat(-(-steps.stop * per_step // len(items)))  # an endless length overflows in batches of one
        .batch(per_step)
        .random_map(lambda indices, rng: draw([items[i] for i in indices], rng))
        .slice(slice(steps.start, steps.stop))
        .to_iter_dataset(grain.ReadOptions(num_threads=threads, prefetch_buffer_size=2 * threads))
    )
