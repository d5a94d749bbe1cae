"""A trained model's outputs for some of its training images, from which a method sets its scale or readout."""

from collections.abc import Iterator

import jax
import numpy as np

from jiqa.datasets.dataset import LabelScale
from jiqa.parts.sampler import Crops, RandomCrops, Sampler
from jiqa.scoring.model import Model
from jiqa.scoring.queue import drive

_CROPS_AT_ONCE = 256
_MOST_EXTREMES = 32


def outputs_for(model: Model, sampler: Sampler, crops: Crops) -> np.ndarray:
    """`[..., outputs]`, for crops of any shape `[...]`."""
    outputs_of = model.batched().queue()
    outputs = np.concatenate(list(drive(cut_in_parts(sampler, crops), lambda pixels: outputs_of(*pixels))))
    return outputs.reshape(*crops.image.shape, -1)


def cut_in_parts(sampler: Sampler, crops: Crops) -> Iterator[list[np.ndarray]]:
    """The network's arguments, for a few of the crops at a time."""
    flat = jax.tree.map(lambda values: values.reshape(-1, *values.shape[crops.image.ndim :]), crops)
    rng = np.random.default_rng(0)
    for start in range(0, crops.image.size, _CROPS_AT_ONCE):
        part = jax.tree.map(lambda values, start=start: values[start : start + _CROPS_AT_ONCE], flat)
        images = sampler.store.cut(part.image, part.corner, sampler.size)
        for row, kind in enumerate(() if part.distortion is None else part.distortion):
            if sampler.recipe[kind].kind == "pointwise":
                images[row] = sampler.recipe[kind](images[row], rng, part.level[row])
        if part.reference is None:
            yield [images]
        else:
            yield [images, sampler.store.cut(part.reference, part.corner, sampler.size)]


def scale_of_extremes(model: Model, sampler: RandomCrops) -> LabelScale:
    """For a network that has learnt only an order: its mean scores of the worst and the best twentieth of the items."""
    twentieth = len(sampler.items.quality) // 20
    tail = np.linspace(0, twentieth, min(twentieth + 1, _MOST_EXTREMES)).astype(int)
    chosen = np.argsort(sampler.items.quality, kind="stable")[np.stack([tail, -1 - tail])]
    crops = jax.tree.map(lambda values: values[chosen], sampler.fixed_plan().crops)
    worst, best = model.readout.score(outputs_for(model, sampler, crops)).mean(axis=(1, 2)).tolist()
    return LabelScale(worst, best) if worst < best else LabelScale(best - 1, best)  # nothing was learnt
