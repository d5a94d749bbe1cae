"""The figures of `jiqa compare`: folders of encodes of the same originals, one against another."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

from jiqa.evaluation.agreement import interval

_LOSSLESS_PSNR = 100.0  # stands for infinity in a difference
_FEWEST_SETTINGS = 2
_SETTING = re.compile(r"(.+?)[-_/\\ =]+(?:q|quality|qp|crf|d)?[-_=]?\d+(?:\.\d+)?", re.IGNORECASE)


class Encodes(NamedTuple):
    """One folder's encodes. Each list is in the order of the originals."""

    folder: str
    files: Sequence[Path]
    bits_per_pixel: np.ndarray
    scores: Mapping[str, np.ndarray]  # by model


Encoders = dict[str, list[Encodes]]  # each one's settings, from the smallest files up


def encoders_of(folders: Sequence[Encodes]) -> Encoders:
    """Folders whose names differ only in a last number, as `webp-q50` and `webp-q80` do, are one encoder's settings."""
    found = defaultdict(list)
    for encodes in folders:
        setting = _SETTING.fullmatch(encodes.folder)
        found[setting[1] if setting else encodes.folder].append(encodes)
    return {name: sorted(settings, key=_rate) for name, settings in found.items()}


def curves_of(folders: Sequence[Encodes]) -> Encoders:
    return {name: settings for name, settings in encoders_of(folders).items() if len(settings) >= _FEWEST_SETTINGS}


def rivals(folders: Sequence[Encodes]) -> list[tuple[Encodes, Encodes]]:
    """Each folder, and the one that it is set against: the first encoder's setting that is nearest in size."""
    first, *others = encoders_of(folders).values()
    if not others:
        return [(encodes, folders[0]) for encodes in folders[1:]]
    return [
        (encodes, min(first, key=lambda base: abs(math.log(_rate(base) / _rate(encodes)))))
        for settings in others
        for encodes in settings
    ]


def compare_folders(folders: Sequence[Encodes], higher_is_better: Mapping[str, bool]) -> dict[str, Any]:
    """What `jiqa compare --json` prints."""
    curves = curves_of(folders)
    anchor, *others = curves or [""]
    return {
        "rows": [_row(encodes, model) for encodes in folders for model in higher_is_better],
        "differences": [
            _difference(encodes, base, model, is_higher)
            for model, is_higher in higher_is_better.items()
            for encodes, base in rivals(folders)
        ],
        "encoders": {name: [encodes.folder for encodes in settings] for name, settings in curves.items()},
        "bd_rates": [
            {"encoder": name, "against": anchor, "model": model}
            | _bd_figures(curves[name], curves[anchor], model, is_higher)
            for model, is_higher in higher_is_better.items()
            for name in others
        ],
    }


def _rate(encodes: Encodes) -> float:
    return float(encodes.bits_per_pixel.mean())


def _row(encodes: Encodes, model: str) -> dict[str, Any]:
    scores = encodes.scores[model]
    figures = {"n": len(scores), "mean": float(scores.mean()), "bits_per_pixel": _rate(encodes)}
    return {"folder": encodes.folder, "model": model, **figures}


def gaps(encodes: Encodes, base: Encodes, model: str) -> np.ndarray:
    """The difference in score for each original."""
    ours, theirs = (np.nan_to_num(side.scores[model], posinf=_LOSSLESS_PSNR) for side in (encodes, base))
    return np.asarray(ours - theirs)


def _difference(encodes: Encodes, base: Encodes, model: str, higher_is_better: bool) -> dict[str, Any]:
    """The mean of the paired differences, with Student's 95% interval."""
    differences = gaps(encodes, base, model)
    count = len(differences)
    mean = float(differences.mean())
    bounds = None
    if count > 1:
        margin = float(scipy.stats.t.ppf(0.975, count - 1) * differences.std(ddof=1) / math.sqrt(count))
        bounds = [mean - margin, mean + margin]
    return {
        "folder": encodes.folder,
        "against": base.folder,
        "model": model,
        "difference": mean,
        "interval": bounds,
        "verdict": _verdict(bounds, higher_is_better),
        "size_ratio": _rate(encodes) / _rate(base),
    }


def _verdict(bounds: Sequence[float] | None, higher_is_better: bool) -> str:
    if not bounds or bounds[0] <= 0 <= bounds[1]:
        return "undecided"
    return "better" if (bounds[0] > 0) == higher_is_better else "worse"


def _bd_figures(ours: list[Encodes], anchor: list[Encodes], model: str, higher_is_better: bool) -> dict[str, Any]:
    """The BD-rate of the mean curves. The interval resamples the originals, the same ones for both encoders."""
    sign = 1 if higher_is_better else -1
    # [rate or quality, settings, originals]. A lossless setting has no place on a curve of PSNR.
    tables = [
        np.array([(each.bits_per_pixel, sign * each.scores[model]) for each in side]).swapaxes(0, 1)
        for side in (anchor, ours)
    ]
    tables = [table[:, np.isfinite(table).all(axis=(0, 2))] for table in tables]

    def curves(copies: np.ndarray) -> list[np.ndarray]:
        return [table @ copies / copies.sum() for table in tables]

    def percent(copies: np.ndarray) -> float:
        both = curves(copies)
        return math.nan if _why_no_bd_rate(both) else _bd_rate(*both)

    everything = np.ones(len(ours[0].files))
    if reason := _why_no_bd_rate(curves(everything)):
        return {"percent": None, "interval": None, "verdict": "undecided", "note": reason}
    bounds = interval(percent, len(everything))
    figures = {"percent": percent(everything), "interval": bounds, "verdict": _verdict(bounds, higher_is_better=False)}
    return figures | {"note": _caution(curves(everything))}


def _bd_rate(anchor: np.ndarray, ours: np.ndarray) -> float:
    import bjontegaard  # slow to import

    return float(bjontegaard.bd_rate(*anchor, *ours, "pchip", require_matching_points=False, min_overlap=0))


def _overlap(curves: Sequence[np.ndarray]) -> float:
    """The share of their range of quality that both reach."""
    lows, highs = zip(*((quality.min(), quality.max()) for _, quality in curves), strict=True)
    return float((min(highs) - max(lows)) / (max(highs) - min(lows)))


def _why_no_bd_rate(curves: Sequence[np.ndarray]) -> str:
    if any(len(quality) < _FEWEST_SETTINGS for _, quality in curves):
        return "An encoder has too few lossy settings."
    if any((np.diff(quality) <= 0).any() for _, quality in curves):
        return "An encoder's quality does not rise with its size."
    return "" if _overlap(curves) > 0 else "The curves share no quality. Choose settings that overlap."


def _caution(curves: Sequence[np.ndarray]) -> str:
    notes = []
    if (overlap := _overlap(curves)) < 0.5:
        notes.append(f"The curves share only {overlap:.0%} of their range.")
    if any(len(quality) < 4 for _, quality in curves):
        notes.append("With under four settings, it is rough.")
    return " ".join(notes)
