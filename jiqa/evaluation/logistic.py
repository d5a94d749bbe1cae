"""The five-parameter logistic that maps predictions to a database's units (Sheikh, Sabir and Bovik, 2006)."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special


class Logistic(NamedTuple):
    """g(s) = b1 * (1/2 - 1 / (1 + exp(b2 * (s - b3)))) + b4 * s + b5"""

    b1: float
    b2: float
    b3: float
    b4: float
    b5: float

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return self.b1 * (special.expit(self.b2 * (s - self.b3)) - 0.5) + self.b4 * s + self.b5


class FitError(Exception):
    """No trustworthy curve was found."""


def fit_line(predictions: np.ndarray, labels: np.ndarray) -> Logistic:
    centred = predictions - predictions.mean()
    slope = float(centred @ labels / (centred @ centred))
    return Logistic(0, 0, 0, slope, float(labels.mean() - slope * predictions.mean()))


def fit_logistic(predictions: np.ndarray, labels: np.ndarray) -> Logistic:
    """The least-squares curve, whatever the scale and direction of either side.

    Only b2 and b3 are searched, from the best point of a grid; the other three then follow by linear regression.
    """
    if len(labels) < 2 * len(Logistic._fields):
        raise FitError(f"{len(labels)} images are too few for its five parameters")
    centre, spread = predictions.mean(), predictions.std()
    s, y = (predictions - centre) / spread, (labels - labels.mean()) / labels.std()

    def regress(shape: np.ndarray) -> tuple[np.ndarray, float]:
        terms = np.stack([special.expit(np.exp(shape[0]) * (s - shape[1])) - 0.5, s, np.ones_like(s)], axis=1)
        weights = np.linalg.lstsq(terms, y)[0]
        return weights, float(np.mean((terms @ weights - y) ** 2))

    steepnesses, middles = np.log([0.5, 1, 2, 4, 8, 16]), np.quantile(s, np.linspace(0, 1, 11))
    grid = [np.array([steepness, middle]) for steepness in steepnesses for middle in middles]
    start = min(grid, key=lambda shape: regress(shape)[1])
    # A simplex, since Gauss-Newton steps crawl along the flat valleys of nearly straight data.
    found = optimize.minimize(
        lambda shape: regress(shape)[1],
        start,
        method="Nelder-Mead",
        bounds=[(np.log(0.05), np.log(100)), (s.min() - 3, s.max() + 3)],
        options={"xatol": 1e-3, "fatol": 1e-10, "maxiter": 1000, "initial_simplex": start + 0.3 * np.eye(3, 2)},
    )
    if not found.success:
        raise FitError("it did not converge")
    b1, b4, b5 = regress(found.x)[0] * labels.std()
    b2, b3 = np.exp(found.x[0]) / spread, centre + found.x[1] * spread
    return Logistic(*map(float, (b1, b2, b3, b4 / spread, labels.mean() + b5 - b4 * centre / spread)))
