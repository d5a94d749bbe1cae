"""What `jiqa score` prints, as a table, CSV or JSON lines. A file's name stays text in each."""

import csv
import io
import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

from jiqa.support.errors import InputError, printable
from jiqa.support.faults import FAULTS
from jiqa.support.text import aligned, json_text, spreadsheet_text

if TYPE_CHECKING:
    from jiqa.scoring.scorer import Scorer
    from jiqa.scoring.stream import Outcome, ScoredImage

_Outcomes: TypeAlias = Sequence[tuple[str, "Outcome"]]  # by model
_QUANTILES = {"min": 0, "p5": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95, "max": 1}
_SCORE_WIDTH = 9
_FAULT_WIDTH = len("underexposure 100%")


class Listing:
    """Gives each image's lines at once, all of them in order at the end, or a summary."""

    def __init__(
        self, models: Sequence[str], scorers: Sequence["Scorer"], form: str, *, why: bool, sort: bool, summary: bool
    ) -> None:
        """`models` are the scorers' names as they were given. The first one decides the order."""
        self._why = {model for model, scorer in zip(models, scorers, strict=True) if why and scorer.names_faults}
        if why and not self._why:
            raise InputError(f"{scorers[0].name} names no faults. For --why, use --model photo or --model photo-lite.")
        self._models = models
        self._form = form
        self._sorts = sort
        self._summarises = summary
        self._sign = 1 if scorers[0].higher_is_better else -1
        self._scores: dict[str, list[float]] = {model: [] for model in models}
        self._held: list[tuple[tuple[bool, float], str]] = []

    def header(self) -> str:
        """A table of one model needs none."""
        if self._summarises:
            return ""
        if self._form == "csv":
            return ",".join(["path", "model", "score", "error", *(["fault", *FAULTS] if self._why else [])]) + "\n"
        if self._form == "table" and len(self._models) > 1:
            return _line([(model, printable(model), "fault") for model in self._models], "path", self._why)
        return ""

    def add(self, row: "ScoredImage") -> str:
        """The lines to print now."""
        outcomes = list(zip(self._models, row.outcomes, strict=True))
        if self._summarises:
            for model, outcome in dict(outcomes).items():
                if not outcome.error:
                    self._scores[model].append(outcome.score)
            return ""
        lines = FORMATS[self._form](row.name, outcomes, self._why)
        if not self._sorts:
            return lines
        first = row.outcomes[0]
        self._held.append(((True, math.inf) if first.error else (False, self._sign * first.score), lines))
        return ""

    def finish(self) -> str:
        """The lines that were held back."""
        if self._summarises:
            return _summary(self._scores, self._form)
        return "".join(lines for _, lines in sorted(self._held, key=lambda held: held[0]))


def _table(path: str, outcomes: _Outcomes, why: Collection[str]) -> str:
    """`why`, here and below, has the models whose faults are to be named."""
    if all(outcome.error for _, outcome in outcomes):
        return ""
    cells = []
    for model, outcome in outcomes:
        fault = "-"
        if "faults" in outcome.details:
            name = outcome.details["fault"]
            fault = f"{name} {outcome.details['faults'][name]:.0%}" if name else "none"
        cells.append((model, "-" if outcome.error else f"{outcome.score:.4f}", fault))
    return _line(cells, printable(path), why)


def _line(cells: Sequence[tuple[str, str, str]], path: str, why: Collection[str]) -> str:
    """From each model's name, score and fault."""
    columns = []
    for model, score, fault in cells:
        columns.append(score.rjust(max(_SCORE_WIDTH, len(printable(model))) if len(cells) > 1 else _SCORE_WIDTH))
        if model in why:
            columns.append(fault.ljust(_FAULT_WIDTH))
    return "  ".join([*columns, path]) + "\n"


def _csv(path: str, outcomes: _Outcomes, why: Collection[str]) -> str:
    def text(value: object) -> str:
        return spreadsheet_text(printable(str(value)))

    lines = io.StringIO()
    for model, outcome in outcomes:
        result: list[object] = ["", text(outcome.error)] if outcome.error else [outcome.score, ""]
        if why and "faults" in outcome.details:
            result += [outcome.details["fault"] or "none", *outcome.details["faults"].values()]
        elif why:
            result += [""] * (1 + len(FAULTS))
        csv.writer(lines, lineterminator="\n").writerow([text(path), text(model), *result])
    return lines.getvalue()


def _jsonl(path: str, outcomes: _Outcomes, why: Collection[str]) -> str:
    lines = ""
    for model, outcome in outcomes:
        result: dict[str, object] = {"error": str(outcome.error)} if outcome.error else {"score": outcome.score}
        if why and "faults" in outcome.details:
            result |= {key: outcome.details[key] for key in ("fault", "faults")}
        lines += json_text({"path": path, "model": model, **result}) + "\n"
    return lines


FORMATS = {"table": _table, "csv": _csv, "jsonl": _jsonl}


def _summary(scores: Mapping[str, Sequence[float]], form: str) -> str:
    """A line for each model that has scores, in one of the `FORMATS`."""
    figures = {model: _figures(own) for model, own in scores.items() if own}
    if form == "jsonl":
        return "".join(json_text({"model": model, **own}) + "\n" for model, own in figures.items())
    heading = ["model", "n", "mean", *_QUANTILES]
    if form == "table":
        rows = [
            [model, *(f"{value:.4f}" if name != "n" else str(value) for name, value in own.items())]
            for model, own in figures.items()
        ]
        return aligned([heading, *rows]) if rows else ""
    lines = io.StringIO()
    cells = [[spreadsheet_text(printable(model)), *own.values()] for model, own in figures.items()]
    csv.writer(lines, lineterminator="\n").writerows([heading, *cells])
    return lines.getvalue()


def _figures(scores: Sequence[float]) -> dict[str, float]:
    ordered = sorted(scores)
    quantiles = {name: _quantile(ordered, share) for name, share in _QUANTILES.items()}
    return {"n": len(ordered), "mean": sum(ordered) / len(ordered), **quantiles}


def _quantile(ordered: Sequence[float], share: float) -> float:
    """As NumPy's, which gives NaN beside an infinite PSNR."""
    place, rest = divmod(share * (len(ordered) - 1), 1)
    low = ordered[int(place)]
    return (1 - rest) * low + rest * ordered[int(place) + 1] if rest else low
