"""Data that says which of two images is better, and has no scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jiqa.datasets.dataset import Example

QUALITY_SPREAD = 0.2  # pairs give no scale, so the images get this standard deviation about 0.5


class Pairs(NamedTuple):
    """Arrays with an entry for each pair."""

    first: np.ndarray  # its row among the examples
    second: np.ndarray
    share: np.ndarray  # of the votes, for the first


def pairs_among(examples: Sequence[Example]) -> Pairs:
    """The pairs whose two images are both in `examples`. A pair that a split has divided is on neither side."""
    rows = {example.name: row for row, example in enumerate(examples)}
    found = [
        (row, rows[other], share)
        for row, example in enumerate(examples)
        for other, share in example.comparisons
        if other in rows
    ]
    first, second, share = np.reshape(found, (-1, 3)).T
    return Pairs(first.astype(int), second.astype(int), share)


def estimated_quality(pairs: Pairs, count: int) -> np.ndarray:
    """Each image's Bradley-Terry strength, brought to 0-1. A normal prior keeps it finite for one that always wins."""
    from scipy import sparse
    from sklearn.linear_model import LogisticRegression  # slow to import

    images = sparse.eye_array(count, format="csr")
    leads = images[pairs.first] - images[pairs.second]
    first_wins = np.repeat([True, False], len(pairs.share))
    votes = np.concatenate([pairs.share, 1 - pairs.share])
    fit = LogisticRegression(fit_intercept=False, max_iter=1000).fit(sparse.vstack([leads, leads]), first_wins, votes)
    [strengths] = fit.coef_
    standardised = (strengths - strengths.mean()) / (strengths.std() or 1)
    return np.asarray((0.5 + QUALITY_SPREAD * standardised).clip(0, 1))
