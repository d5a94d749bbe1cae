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
    """The least-squares curve that is monotonic over the predictions, whatever the scale and direction of either side.

    Only b2 and b3 are searched, from the best point of a grid; the other three then follow by linear regression,
    in which the slopes at the steepest and the flattest point may not change sign.
    """
    if len(labels) < 2 * len(Logistic._fields):
        raise FitError(f"{len(labels)} images are too few for its five parameters")
    centre, spread = predictions.mean(), predictions.std()
    s, y = (predictions - centre) / spread, (labels - labels.mean()) / labels.std()

    sign = 1 if s @ y >= 0 else -1

    def regress(shape: np.ndarray) -> tuple[np.ndarray, float]:
        steepness = np.exp(shape[0])
        sigmoid = special.expit(steepness * (s - shape[1])) - 0.5
        landmarks = special.expit(steepness * (np.clip([-np.inf, shape[1], np.inf], s.min(), s.max()) - shape[1]))
        slopes = steepness * landmarks * (1 - landmarks)
        # As (b1, b4): a curve that is level where the sigmoid is steepest, and one that is level where it is flattest.
        basis = sign * np.array([[-1, slopes.max()], [1, -slopes.min()]]).T
        terms = np.stack([sigmoid, s], axis=1)
        centred = terms - terms.mean(axis=0)
        shares, residual = optimize.nnls(centred @ basis, y)
        weights = basis @ shares
        return np.append(weights, -terms.mean(axis=0) @ weights), residual**2 / len(y)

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
