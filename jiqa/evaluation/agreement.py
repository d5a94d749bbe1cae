"""SROCC, KROCC, PLCC and RMSE, signed so that positive means agreement with people."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jiqa.data.dataset import Example
from jiqa.evaluation.logistic import FitError, fit_line, fit_logistic

FIGURES = ("srocc", "krocc", "plcc", "rmse", "plcc_raw", "rmse_raw")
_RESAMPLES = 500
_FEWEST_SCENES_FOR_INTERVALS = 5
_FEW_IMAGES = 30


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
        return self.at([row for row, example in enumerate(self.examples) if example.distortion == name])

    def at(self, rows: list[int]) -> "Scored":
        units = None if self.in_label_units is None else self.in_label_units[rows]
        return Scored([self.examples[row] for row in rows], self.predictions[rows], self.same_direction, units)


class Evaluation(NamedTuple):
    scored: Scored
    figures: dict[str, Any]
    failures: list[str]


def agreement(scored: Scored, *, intervals: bool = True) -> dict[str, Any]:
    """The figures overall, and for each distortion. One that does not exist is None, and `notes` says why."""
    names = sorted({example.distortion for example in scored.examples} - {""})
    by_distortion = {name: _figures(scored.of_distortion(name), intervals) for name in names}
    return {**_figures(scored, intervals), "distortions": by_distortion}


def difference(first: Scored, second: Scored) -> dict[str, Any]:
    """The first's SROCC less the second's, on the images that both have scored.

    Its 95% interval comes from resampling scenes, the same ones for both. `verdict` is "better" or "worse" where the
    interval leaves out 0, and else "undecided".
    """
    return mean_difference([(first, second)])


def mean_difference(repeats: Sequence[tuple[Scored, Scored]]) -> dict[str, Any]:
    """The mean of `difference` over repeats. Each is ranked by itself, since its models have their own scales, and a
    scene that several of them test is resampled as one."""
    pairs = [_in_common(*pair) for pair in repeats]
    examples = [example for first, _ in pairs for example in first.examples]
    labels, scenes = _labels_and_scenes(examples)
    repeat = np.repeat(np.arange(len(pairs)), [len(first.examples) for first, _ in pairs])
    sides = [
        np.concatenate([scored.predictions * (1 if scored.same_direction else -1) for scored in side])
        for side in zip(*pairs, strict=True)
    ]

    def gap_within(rows: np.ndarray) -> float:
        if any(_why_no_correlation(side[rows], labels[rows]) for side in sides):
            return np.nan
        ours, theirs = (_spearman(side[rows], labels[rows]) for side in sides)
        return ours - theirs

    def gap(rows: np.ndarray) -> float:
        return float(np.mean([gap_within(rows[repeat[rows] == number]) for number in range(len(pairs))]))

    report = {"n": len(examples), "srocc": None, "interval": None, "verdict": "undecided"}
    if np.isnan(whole := gap(np.arange(len(examples)))):
        return report
    if scenes.max() + 1 < _FEWEST_SCENES_FOR_INTERVALS:
        return report | {"srocc": whole}
    low, high = np.nanquantile([gap(rows) for rows in _resampled_rows(scenes)], [0.025, 0.975]).tolist()
    verdict = "better" if low > 0 else "worse" if high < 0 else "undecided"
    return report | {"srocc": whole, "interval": [low, high], "verdict": verdict}


def _in_common(first: Scored, second: Scored) -> tuple[Scored, Scored]:
    places = {example: row for row, example in enumerate(second.examples)}
    both = sorted((e.scene, e.name, row, places[e]) for row, e in enumerate(first.examples) if e in places)
    return first.at([row for _, _, row, _ in both]), second.at([row for _, _, _, row in both])


def _labels_and_scenes(examples: Sequence[Example]) -> tuple[np.ndarray, np.ndarray]:
    labels = np.array([example.score for example in examples], float)
    return labels, np.unique([example.scene for example in examples], return_inverse=True)[1]


def _figures(scored: Scored, with_intervals: bool) -> dict[str, Any]:
    # A fixed order keeps the fit and the resampling independent of the order of a table's rows.
    labels, scenes = _labels_and_scenes(scored.examples)
    order = np.lexsort((scored.predictions, labels, scenes))
    labels, scenes, raw = labels[order], scenes[order], np.asarray(scored.predictions, float)[order]
    as_labels = None if scored.in_label_units is None else scored.in_label_units[order]
    notes: list[str] = []
    report = {"n": len(labels), **dict.fromkeys(FIGURES), "logistic": None, "intervals": None, "notes": notes}
    if cause := _why_no_correlation(raw, labels):
        notes.append(f"There is no correlation: {cause}.")
        return report

    bounded = within_finite(raw)
    if infinite := np.isinf(raw).sum():
        notes.append(f"{infinite} infinite scores keep their rank; PLCC and RMSE use the nearest finite.")
    try:
        curve = fit_logistic(bounded, labels)
        report["logistic"] = curve._asdict()
        if len(labels) < _FEW_IMAGES:
            notes.append(f"A curve fitted to only {len(labels)} images flatters PLCC and RMSE. Read plcc_raw too.")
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


def within_finite(predictions: np.ndarray) -> np.ndarray:
    finite = predictions[np.isfinite(predictions)]
    return predictions.clip(finite.min(), finite.max())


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
