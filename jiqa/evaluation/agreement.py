"""How well predictions agree with people: on one test, against another model's, and pooled over repeats.

The figures are SROCC, KROCC, PLCC and RMSE, or for pairs the share in order. Correlations are positive for agreement.
Intervals come from resampling whole scenes.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import numpy as np
from scipy import stats

from jiqa.datasets.pairs import pairs_among
from jiqa.evaluation.logistic import FitError, fit_line, fit_logistic
from jiqa.evaluation.predictions import Predictions
from jiqa.support.records import Record

Figures = dict[str, Any]  # as results.json and `jiqa eval --json` hold them
_FIGURES = ("srocc", "krocc", "plcc", "rmse", "plcc_raw", "rmse_raw")
_GROUPS = ("distortions", "subsets")
_FEW_IMAGES = 30
_RESAMPLES = 500
_FEWEST_SCENES_FOR_INTERVALS = 5


def agreement(test: Predictions, *, intervals: bool = True) -> Figures:
    """The figures overall, and by distortion and subset. One that does not exist is None, and `notes` says why."""
    groups = {
        kind: {name: overall(part, intervals) for name, part in parts.items()}
        for kind, parts in _by_group(test).items()
    }
    return overall(test, intervals) | groups


def agreement_with_cautions(test: Predictions, *, intervals: bool = True) -> Figures:
    """`agreement`, and what the model is known to have seen of the test."""
    figures = agreement(test, intervals=intervals)
    return figures | {"notes": [*figures["notes"], *test.cautions], "seen_in_training": test.seen}


def _by_group(test: Predictions) -> dict[str, dict[str, Predictions]]:
    present = {example.distortion for example in test.examples} - {""}
    return {
        "distortions": {name: test.of_distortions([name]) for name in sorted(present)},
        "subsets": {name: test.of_distortions(own) for name, own in test.subsets.items() if present & set(own)},
    }


def overall(test: Predictions, with_intervals: bool = False) -> Figures:
    if test.is_pairs:
        return {"n": 0, **dict.fromkeys(_FIGURES), **_pair_agreement(test, with_intervals)}
    # A fixed order keeps the fit and the resampling independent of the order of a table's rows.
    labels = test.labels
    [scenes] = _scene_numbers([test])
    order = np.lexsort((test.values, labels, scenes))
    labels, scenes, raw = labels[order], scenes[order], np.asarray(test.values, float)[order]
    as_labels = None if test.in_label_units is None else test.in_label_units[order]
    notes: list[str] = []
    report = {"n": len(labels), **dict.fromkeys(_FIGURES), "logistic": None, "intervals": None, "notes": notes}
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
    fitted, sign = curve(bounded), 1 if test.same_direction else -1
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
        resampled = (_rows_of(copies, scenes) for copies in _resampled_scenes(scenes.max() + 1))
        samples = [measure(rows) for rows in resampled if not _why_no_correlation(raw[rows], labels[rows])]
        report["intervals"] = {
            name: np.nanquantile([sample[name] for sample in samples], [0.025, 0.975]).tolist()
            for name in _FIGURES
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


def _pearson(x: np.ndarray, y: np.ndarray) -> float:
    x, y = x - x.mean(), y - y.mean()
    norm = np.sqrt((x @ x) * (y @ y))
    return float(np.clip(x @ y / norm, -1, 1)) if norm else np.nan


def _spearman(x: np.ndarray, y: np.ndarray) -> float:
    return _pearson(*stats.rankdata([x, y], axis=1))


def _rmse(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.sqrt(np.mean((x - y) ** 2)))


class _PairOutcomes:
    """For each pair that people did not tie: 1 if the predictions agree with them, 0.5 if equal, and else 0."""

    def __init__(self, test: Predictions, scenes: np.ndarray) -> None:
        first, second, share = pairs_among(test.examples)
        quality = test.oriented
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


def _pair_agreement(test: Predictions, with_intervals: bool) -> Figures:
    [scenes] = _scene_numbers([test])
    pairs = _PairOutcomes(test, scenes)
    report: dict[str, Any] = {"n": pairs.count, "ties": pairs.count - len(pairs.outcomes)}
    if not len(pairs.outcomes):
        return report | {"pair_accuracy": None, "intervals": None, "notes": ["No pair has a winner."]}
    bounds = interval(pairs.accuracy, scenes.max() + 1) if with_intervals else None
    return report | {
        "pair_accuracy": float(pairs.outcomes.mean()),
        "intervals": bounds and {"pair_accuracy": bounds},
        "notes": [f"{report['ties']} of {pairs.count} pairs are ties, which have no order."] * bool(report["ties"]),
    }


def difference(first: Predictions, second: Predictions) -> Figures:
    """The first's SROCC less the second's, on the images that both have scored; or for pairs, its `pair_accuracy`.

    Its 95% interval comes from resampling scenes, the same ones for both. `verdict` is "better" or "worse" where the
    interval leaves out 0, and else "undecided".
    """
    return mean_difference([(first, second)])


def mean_difference(repeats: Sequence[tuple[Predictions, Predictions]]) -> Figures:
    """The mean of `difference` over repeats. Each is ranked by itself, since its models have their own scales, and a
    scene that several of them test is resampled as one."""
    is_pairs = repeats[0][0].is_pairs
    name = "pair_accuracy" if is_pairs else "srocc"
    firsts, seconds = zip(*(_in_common(*repeat) for repeat in repeats), strict=True)
    scenes = _scene_numbers(firsts)
    ours, theirs = (list(map(_statistic, side, scenes)) for side in (firsts, seconds))

    def gap(copies: np.ndarray) -> float:
        return float(np.mean([our(copies) - their(copies) for our, their in zip(ours, theirs, strict=True)]))

    counts = [_PairOutcomes(*each).count if is_pairs else len(each[1]) for each in zip(firsts, scenes, strict=True)]
    report = {"n": sum(counts), name: None, "interval": None, "verdict": "undecided"}
    scene_count = np.concatenate(scenes).max(initial=-1) + 1
    if np.isnan(whole := gap(np.ones(scene_count, int))):
        return report
    if not (bounds := interval(gap, scene_count)):
        return report | {name: whole}
    low, high = bounds
    return report | {
        name: whole,
        "interval": bounds,
        "verdict": "better" if low > 0 else "worse" if high < 0 else "undecided",
    }


def paired_gap(ours: Sequence[Predictions], theirs: Sequence[Predictions]) -> Figures | None:
    """The difference over the repeats that both have. None if those repeats test different images."""

    def tested(test: Predictions) -> set[tuple[Any, ...]]:
        return {(example.name, example.score, example.comparisons) for example in test.examples}

    repeats = list(zip(ours, theirs, strict=False))
    if any(tested(our) != tested(their) for our, their in repeats):
        return None
    return mean_difference(repeats) | {"splits": len(repeats)}


def headline(test: Predictions) -> float:
    """SROCC, or for pairs the share in order. NaN where there is none."""
    [scenes] = _scene_numbers([test])
    return _statistic(test, scenes)(np.ones(scenes.max(initial=0) + 1, int))


def _statistic(test: Predictions, scenes: np.ndarray) -> Callable[[np.ndarray], float]:
    """As a function of how often each scene is taken."""
    if test.is_pairs:
        return _PairOutcomes(test, scenes).accuracy
    predictions = test.oriented
    labels = test.labels

    def srocc(copies: np.ndarray) -> float:
        rows = _rows_of(copies, scenes)
        return (
            np.nan
            if _why_no_correlation(predictions[rows], labels[rows])
            else _spearman(predictions[rows], labels[rows])
        )

    return srocc


def _in_common(first: Predictions, second: Predictions) -> tuple[Predictions, Predictions]:
    """Match examples by name and score, since the same data may have been opened twice."""
    places = {(example.name, example.score): row for row, example in enumerate(second.examples)}
    both = sorted(
        (example.scene, example.name, row, places[example.name, example.score])
        for row, example in enumerate(first.examples)
        if (example.name, example.score) in places
    )
    return first.at([row for _, _, row, _ in both]), second.at([row for _, _, _, row in both])


class Pooling(Record, frozen=True):
    """How a paper reports its repeats."""

    by: Literal["mean", "median"] = "median"
    logistic: bool = True


def pool(repeats: Sequence[Figures], pooling: Pooling) -> Figures:
    """Medians at the top, whatever the paper did, and the paper's way under `pooled`.

    Each distortion and subset is pooled likewise, over the repeats that test it.
    """
    groups = {}
    for kind in _GROUPS:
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
    columns = {name: name if pooling.logistic or name.endswith("occ") else f"{name}_raw" for name in _FIGURES[:4]}
    columns |= of_pairs
    return {
        "n": repeats[0]["n"] if repeats else 0,
        **{name: over_repeats(np.median, name) for name in [*_FIGURES, *of_pairs]},
        "pooled": {
            "by": pooling.by,
            "logistic": pooling.logistic,
            "count": len(repeats),
            **{name: over_repeats(statistic, column) for name, column in columns.items()},
            "std": {name: over_repeats(np.std, column) for name, column in columns.items()},
        },
    }


def _scene_numbers(parts: Sequence[Predictions]) -> list[np.ndarray]:
    """For each part, its examples' scenes, numbered alike in all."""
    scenes = [example.scene for part in parts for example in part.examples]
    numbers = np.unique(scenes, return_inverse=True)[1]
    return np.split(numbers, np.cumsum([len(part.examples) for part in parts[:-1]], dtype=int))


def _resampled_scenes(count: int) -> Iterator[np.ndarray]:
    """How often each scene is in each bootstrap sample. The images of one scene are not independent."""
    rng = np.random.default_rng(0)
    for _ in range(_RESAMPLES):
        yield np.bincount(rng.integers(count, size=count), minlength=count)


def _rows_of(copies: np.ndarray, scenes: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(scenes)), copies[scenes])


def interval(statistic: Callable[[np.ndarray], float], scene_count: int) -> list[float] | None:
    """The 95% bootstrap interval of a statistic, which is a function of how often each scene is drawn."""
    if scene_count < _FEWEST_SCENES_FOR_INTERVALS:
        return None
    samples = np.array([statistic(copies) for copies in _resampled_scenes(scene_count)])
    return None if np.isnan(samples).all() else list(np.nanquantile(samples, [0.025, 0.975]).tolist())
