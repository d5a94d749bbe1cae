"""Ridge regression on several kinds of row at once."""

from typing import Any, NamedTuple

import numpy as np

from jiqa.datasets.dataset import Dataset
from jiqa.datasets.pairs import QUALITY_SPREAD, Pairs, pairs_among
from jiqa.support.errors import InputError

_MOST_IMAGES = 20_000  # every row is held in memory
_MOST_PAIRS = 100_000
_LARGEST_FACTORED = 8000  # a Gram matrix's side; above it, iterating is lighter, and OpenBLAS crashes at 23,000


class Rows(NamedTuple):
    features: list[Any]
    targets: np.ndarray
    weight: float


def check_size(training: Dataset) -> None:
    if (count := len(pairs_among(training.examples).share)) > _MOST_PAIRS:
        raise InputError(
            f"{training.name} has {count:,} training pairs, and this fit takes {_MOST_PAIRS:,}. Give each pair one "
            "row with its share of the votes, or train --config rankiqa:cpu."
        )
    if len(training.examples) > _MOST_IMAGES:
        raise InputError(
            f"{training.name} has {len(training.examples):,} training images, and this fit takes {_MOST_IMAGES:,}. "
            f"Add --config.split.most_images={_MOST_IMAGES}."
        )


def solve(kinds: list[Rows], spread: np.ndarray, penalty: float) -> tuple[np.ndarray, float]:
    """The last layer's kernel, and its loss."""
    from sklearn.linear_model import Ridge  # slow to import

    spread = np.where(spread > 1e-6 * spread.max(), spread, np.inf)  # a constant feature gets no weight
    roots = np.concatenate([np.full(len(kind.targets), np.sqrt(kind.weight)) for kind in kinds])
    targets = roots * np.concatenate([kind.targets for kind in kinds])
    rows = np.array([row for kind in kinds for row in kind.features], np.float64)
    rows /= spread  # in place, since the rows can take gigabytes
    rows *= roots[:, None]
    solver = "cholesky" if min(rows.shape) <= _LARGEST_FACTORED else "sparse_cg"
    ridge = Ridge(penalty * len(spread), fit_intercept=False, copy_X=False, solver=solver, tol=1e-6)
    kernel = ridge.fit(rows, targets).coef_ / spread
    return kernel, float(np.square(ridge.predict(rows) - targets).sum() / np.square(roots).sum())


def compared(features: list[Any], pairs: Pairs) -> Rows:
    """Rows that weigh as much as one rating of each image, and ask for the same scale.

    Where quality is normal with deviation σ, the best line from a pair's difference to its sign has slope 1 / (σ √π).
    """
    differences = [features[first] - features[second] for first, second in zip(pairs.first, pairs.second, strict=True)]
    targets = QUALITY_SPREAD * np.sqrt(np.pi) * (2 * pairs.share - 1)
    return Rows(differences, targets, weight=len(features) / (2 * len(targets)))
