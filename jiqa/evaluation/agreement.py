"""SROCC, KROCC, PLCC and RMSE, signed so that positive means agreement with people."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from jiqa.data.dataset import Example
from jiqa.evaluation.logistic import FitError, fit_line, fit_logistic

FIGURES = ("srocc", "krocc", "plcc", "rmse", "plcc_raw", "rmse_raw")
_RESAMPLES = 500
_FEWEST_SCENES_FOR_INTERVALS = 5


@dataclass(frozen=True)
class Scored:
    """Predictions for rated examples.

    Attributes:
        same_direction: Whether predictions and labels both rise, or both fall, with quality.
        in_label_units: The predictions as labels, where the scorer's scale says how. Raw RMSE needs them.
    """

    examples: Sequence[Example]
    predictions: np.ndarray
    same_direction: bool
    in_label_units: np.ndarray | None = None

    def of_distortion(self, name: str) -> "Scored":
        rows = [row for row, example in enumerate(self.examples) if example.distortion == name]
        units = None if self.in_label_units is None else self.in_label_units[rows]
        return Scored([self.examples[row] for row in rows], self.predictions[rows], self.same_direction, units)


def agreement(scored: Scored, *, intervals: bool = True) -> dict[str, Any]:
    """The figures overall, and for each distortion. One that does not exist is None, and `notes` says why."""
    names = sorted({example.distortion for example in scored.examples} - {""})
    by_distortion = {name: _figures(scored.of_distortion(name), intervals) for name in names}
    return {**_figures(scored, intervals), "distortions": by_distortion}


def _figures(scored: Scored, with_intervals: bool) -> dict[str, Any]:
    # A fixed order keeps the fit and the resampling independent of the order of a table's rows.
    labels = np.array([example.score for example in scored.examples], float)
    scenes = np.unique([example.scene for example in scored.examples], return_inverse=True)[1]
    order = np.lexsort((scored.predictions, labels, scenes))
    labels, scenes, raw = labels[order], scenes[order], np.asarray(scored.predictions, float)[order]
    as_labels = None if scored.in_label_units is None else scored.in_label_units[order]
    notes: list[str] = []
    report = {"n": len(labels), **dict.fromkeys(FIGURES), "logistic": None, "intervals": None, "notes": notes}
    if cause := _why_no_correlation(raw, labels):
        notes.append(f"There is no correlation: {cause}.")
        return report

    finite = raw[np.isfinite(raw)]
    bounded = raw.clip(finite.min(), finite.max())
    if len(finite) < len(raw):
        notes.append(f"{len(raw) - len(finite)} infinite scores keep their rank; PLCC and RMSE use the nearest finite.")
    try:
        curve = fit_logistic(bounded, labels)
        report["logistic"] = curve._asdict()
    except FitError as error:
        curve = fit_line(bounded, labels)
        notes.append(f"The logistic fit failed ({error}), so PLCC and RMSE follow a straight line.")
    fitted, sign = curve(bounded), 1 if scored.same_direction else -1
    # A fitted curve correlates positively even with a model that has the order backwards.
    fitted_sign = 1 if sign * _spearman(raw, labels) >= 0 else -1

    def measure(rows: Any) -> dict[str, float]:
        y = labels[rows]
        return {
            "srocc": sign * _spearman(raw[rows], y),
            "krocc": sign * float(stats.kendalltau(raw[rows], y, method="asymptotic").statistic),
            "plcc": fitted_sign * _pearson(fitted[rows], y),
            "rmse": _rmse(fitted[rows], y),
            "plcc_raw": sign * _pearson(bounded[rows], y),
            **({} if as_labels is None else {"rmse_raw": _rmse(as_labels[rows], y)}),
        }

    report |= {name: value for name, value in measure(slice(None)).items() if np.isfinite(value)}
    if with_intervals and scenes.max() + 1 >= _FEWEST_SCENES_FOR_INTERVALS:
        samples = [
            measure(rows) for rows in _resampled_rows(scenes) if not _why_no_correlation(raw[rows], labels[rows])
        ]
        report["intervals"] = {
            name: np.nanquantile([sample[name] for sample in samples], [0.025, 0.975]).tolist()
            for name in FIGURES
            if report[name] is not None
        }
    return report


def _why_no_correlation(predictions: np.ndarray, labels: np.ndarray) -> str:
    finite = predictions[np.isfinite(predictions)]
    if len(labels) < 3:
        return "it takes at least 3 images"
    if np.isnan(predictions).any():
        return "some predictions are not numbers"
    if not len(finite) or np.ptp(finite) == 0:
        return "the predictions are constant"
    return "the human scores are constant" if np.ptp(labels) == 0 else ""


def _resampled_rows(scenes: np.ndarray) -> Iterator[np.ndarray]:
    """Bootstrap samples of whole scenes, since the images of one scene are not independent."""
    rng, count = np.random.default_rng(0), scenes.max() + 1
    for _ in range(_RESAMPLES):
        copies = np.bincount(rng.integers(count, size=count), minlength=count)
        yield np.repeat(np.arange(len(scenes)), copies[scenes])


def _pearson(x: np.ndarray, y: np.ndarray) -> float:
    x, y = x - x.mean(), y - y.mean()
    norm = np.sqrt((x @ x) * (y @ y))
    return float(np.clip(x @ y / norm, -1, 1)) if norm else np.nan


def _spearman(x: np.ndarray, y: np.ndarray) -> float:
    return _pearson(*stats.rankdata([x, y], axis=1))


def _rmse(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.sqrt(np.mean((x - y) ** 2)))
