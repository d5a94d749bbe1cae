"""One figure from the repeats of an experiment."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from jiqa.evaluation.agreement import FIGURES, GROUPS
from jiqa.support.records import Record

Figures = dict[str, Any]


class Pooling(Record, frozen=True):
    """How a paper reports its repeats."""

    by: Literal["mean", "median"] = "median"
    logistic: bool = True


def pool(repeats: Sequence[Figures], pooling: Pooling) -> Figures:
    """Medians at the top, whatever the paper did, and the paper's way under `pooled`.

    Each distortion and subset is pooled likewise, over the repeats that test it.
    """
    groups = {}
    for kind in GROUPS:
        names = dict.fromkeys(name for repeat in repeats for name in repeat.get(kind, ()))
        tests = {name: [repeat[kind][name] for repeat in repeats if name in repeat.get(kind, ())] for name in names}
        groups[kind] = {name: _pooled(own, pooling) for name, own in tests.items()}
    return _pooled(repeats, pooling) | groups | {"repeats": list(repeats)}


def _pooled(repeats: Sequence[Figures], pooling: Pooling) -> Figures:
    def over_repeats(statistic: Any, name: str) -> float | None:
        # Leaving out a repeat that has no figure would flatter the model.
        values = [repeat[name] for repeat in repeats]
        return float(statistic(values)) if values and None not in values else None

    statistic = np.mean if pooling.by == "mean" else np.median
    of_pairs = {"pair_accuracy": "pair_accuracy"} if repeats and "pair_accuracy" in repeats[0] else {}
    columns = {name: name if pooling.logistic or name.endswith("occ") else f"{name}_raw" for name in FIGURES[:4]}
    columns |= of_pairs
    return {
        "n": repeats[0]["n"] if repeats else 0,
        **{name: over_repeats(np.median, name) for name in [*FIGURES, *of_pairs]},
        "pooled": {
            "by": pooling.by,
            "logistic": pooling.logistic,
            "count": len(repeats),
            **{name: over_repeats(statistic, column) for name, column in columns.items()},
            "std": {name: over_repeats(np.std, column) for name, column in columns.items()},
        },
    }
