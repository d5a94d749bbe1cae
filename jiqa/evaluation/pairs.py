"""Agreement with data that says only which of two images is better."""

from typing import Any

import numpy as np

from jiqa.datasets.pairs import pairs_among
from jiqa.evaluation.scored import Scored, interval


class PairOutcomes:
    """For each pair that people did not tie: 1 if the predictions agree with them, 0.5 if equal, and else 0."""

    def __init__(self, scored: Scored, scenes: np.ndarray) -> None:
        first, second, share = pairs_among(scored.examples)
        quality = scored.oriented
        lead = (quality[first] > quality[second]).astype(int) - (quality[first] < quality[second])
        has_winner = share != 0.5
        self.count = len(share)
        self.outcomes = ((1 + lead * np.sign(share - 0.5)) / 2)[has_winner]
        self._scenes = scenes[first[has_winner]], scenes[second[has_winner]]

    def accuracy(self, copies: np.ndarray) -> float:
        """The accuracy with each scene counted so many times. A pair across two scenes counts for each copy of both."""
        first, second = self._scenes
        weights = copies[first] * np.where(first == second, 1, copies[second])
        return float(weights @ self.outcomes / weights.sum()) if weights.any() else np.nan


def pair_agreement(scored: Scored, with_intervals: bool) -> dict[str, Any]:
    [scenes] = Scored.scene_numbers([scored])
    pairs = PairOutcomes(scored, scenes)
    report: dict[str, Any] = {"n": pairs.count, "ties": pairs.count - len(pairs.outcomes)}
    if not len(pairs.outcomes):
        return report | {"pair_accuracy": None, "intervals": None, "notes": ["No pair has a winner."]}
    bounds = interval(pairs.accuracy, scenes.max() + 1) if with_intervals else None
    return report | {
        "pair_accuracy": float(pairs.outcomes.mean()),
        "intervals": bounds and {"pair_accuracy": bounds},
        "notes": [f"{report['ties']} of {pairs.count} pairs are ties, which have no order."] * bool(report["ties"]),
    }
