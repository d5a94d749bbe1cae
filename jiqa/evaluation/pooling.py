"""One figure from the repeats of an experiment."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from jiqa.evaluation.agreement import FIGURES
from jiqa.records import Record


class Pooling(Record, frozen=True):
    """How a paper reports its repeats."""

    by: Literal["mean", "median"] = "median"
    logistic: bool = True


def pool(repeats: Sequence[dict[str, Any]], pooling: Pooling) -> dict[str, Any]:
    """Medians at the top, whatever the paper did, and the paper's way under `pooled`."""

    def over_repeats(statistic: Any, name: str) -> float | None:
        # Leaving out a repeat that has no figure would flatter the model.
        values = [repeat[name] for repeat in repeats]
        return float(statistic(values)) if values and None not in values else None

    statistic = np.mean if pooling.by == "mean" else np.median
    columns = {name: name if pooling.logistic or name.endswith("occ") else f"{name}_raw" for name in FIGURES[:4]}
    return {
        "n": repeats[0]["n"] if repeats else 0,
        **{name: over_repeats(np.median, name) for name in FIGURES},
        "pooled": {
            "by": pooling.by,
            "logistic": pooling.logistic,
            **{name: over_repeats(statistic, column) for name, column in columns.items()},
            "std": {name: over_repeats(np.std, column) for name, column in columns.items()},
        },
        "repeats": list(repeats),
    }
