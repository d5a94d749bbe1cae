"""What a stage learns from, and how a method has the network judge some of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jiqa.data.crops import Crops
from jiqa.data.dataset import Example, LabelScale
from jiqa.data.threads import map_ahead

_ITEMS_AT_ONCE = 64


@dataclass(frozen=True)
class Material:
    train: Sequence[Example]
    held_out: Sequence[Example]
    crops: Crops
    labels: LabelScale | None = None  # None for sources

    def quality(self, examples: Sequence[Example]) -> np.ndarray:
        """Human scores, oriented and scaled so that 0 is the worst and 1 the best."""
        if self.labels is None:
            raise ValueError("Sources have no scores.")
        return np.array([self.labels.quality(e.score) for e in examples if e.score is not None], np.float32)


class Judged(NamedTuple):
    """The network's outputs for some crops, with each crop's `Method.score` and `Method.weight`."""

    outputs: Any
    score: Any
    weight: Any

    def pooled(self) -> Any:
        """The weighted mean over the last axis of crops, on the host."""
        return np.average(np.float64(self.score), axis=-1, weights=np.float64(self.weight))


Predict: TypeAlias = Callable[..., Judged]  # takes n crops, and as many of the reference if the network needs them
Features: TypeAlias = Callable[[Sequence[np.ndarray]], np.ndarray]  # what the network's head would see of n crops
Views: TypeAlias = Callable[[Any, np.random.Generator], Sequence[np.ndarray]]  # one item's arguments for a `Predict`


def judge_each(predict: Predict, items: Sequence[Any], views: Views) -> Judged:
    """[items, crops], from the same crops at every call."""
    parts = []
    for start in range(0, len(items), _ITEMS_AT_ONCE):
        numbers = range(len(items))[start : start + _ITEMS_AT_ONCE]
        seen = map_ahead(lambda number: views(items[number], np.random.default_rng(number)), numbers)
        parts.append(predict(*map(np.concatenate, zip(*seen, strict=True))))
    whole = jax.tree.map(lambda *values: np.concatenate(values), *parts)
    return Judged(*(values.reshape(len(items), -1, *values.shape[1:]) for values in whole))


def scale_of_extremes(predict: Predict, items: Sequence[Any], quality: np.ndarray, views: Views) -> LabelScale:
    """For a network that has learnt only an order: its mean scores of the worst and the best twentieth of the items."""
    tail = np.linspace(0, len(items) // 20, min(len(items) // 20 + 1, 32)).astype(int)
    chosen = np.argsort(quality, kind="stable")[np.concatenate([tail, -1 - tail])]
    worst, best = judge_each(predict, [items[i] for i in chosen], views).pooled().reshape(2, -1).mean(axis=1).tolist()
    return LabelScale(worst, best) if worst < best else LabelScale(best - 1, best)  # nothing was learnt


def srocc(scores: np.ndarray, quality: np.ndarray) -> float:
    from scipy.stats import spearmanr  # slow to import, and not needed for scoring

    return float(spearmanr(scores, quality).statistic) if np.ptp(scores) and np.ptp(quality) else math.nan
