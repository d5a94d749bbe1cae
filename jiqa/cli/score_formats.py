"""Scores as lines of text. A file's name stays text in each."""

import csv
import io
from collections.abc import Collection, Mapping, Sequence

from jiqa.cli.output import aligned, json_text
from jiqa.support.errors import InputError, printable
from jiqa.support.faults import FAULTS, Verdict
from jiqa.support.files import spreadsheet_text

Outcomes = Sequence[tuple[str, float | InputError]]  # by model
_QUANTILES = {"min": 0, "p5": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95, "max": 1}
_SCORE_WIDTH = 9
_FAULT_WIDTH = len("underexposure 100%")


def header(form: str, models: Sequence[str], why: Collection[str]) -> str:
    """`why`, here and below, has the models whose faults are to be named. A table of one model needs no header."""
    if form == "csv":
        return ",".join(["path", "model", "score", "error", *(["fault", *FAULTS] if why else [])]) + "\n"
    if form == "table" and len(models) > 1:
        return _line([(model, printable(model), "fault") for model in models], "path", why)
    return ""


def _table(path: str, outcomes: Outcomes, why: Collection[str]) -> str:
    if all(isinstance(outcome, InputError) for _, outcome in outcomes):
        return ""
    cells = []
    for model, outcome in outcomes:
        fault = "-"
        if isinstance(outcome, Verdict):
            fault = f"{outcome.fault} {outcome.faults[outcome.fault]:.0%}" if outcome.fault else "none"
        cells.append((model, "-" if isinstance(outcome, InputError) else f"{outcome:.4f}", fault))
    return _line(cells, printable(path), why)


def _line(cells: Sequence[tuple[str, str, str]], path: str, why: Collection[str]) -> str:
    """From each model's name, score and fault."""
    columns = []
    for model, score, fault in cells:
        columns.append(score.rjust(max(_SCORE_WIDTH, len(printable(model))) if len(cells) > 1 else _SCORE_WIDTH))
        if model in why:
            columns.append(fault.ljust(_FAULT_WIDTH))
    return "  ".join([*columns, path]) + "\n"


def _csv(path: str, outcomes: Outcomes, why: Collection[str]) -> str:
    def text(value: object) -> str:
        return spreadsheet_text(printable(str(value)))

    lines = io.StringIO()
    for model, outcome in outcomes:
        result: list[object] = ["", text(outcome)] if isinstance(outcome, InputError) else [float(outcome), ""]
        if why and isinstance(outcome, Verdict):
            result += [outcome.fault or "none", *outcome.faults.values()]
        elif why:
            result += [""] * (1 + len(FAULTS))
        csv.writer(lines, lineterminator="\n").writerow([text(path), text(model), *result])
    return lines.getvalue()


def _jsonl(path: str, outcomes: Outcomes, why: Collection[str]) -> str:
    lines = ""
    for model, outcome in outcomes:
        result: dict[str, object] = {"error": str(outcome)} if isinstance(outcome, InputError) else {"score": outcome}
        if why and isinstance(outcome, Verdict):
            result |= {"fault": outcome.fault, "faults": outcome.faults}
        lines += json_text({"path": path, "model": model, **result}) + "\n"
    return lines


FORMATS = {"table": _table, "csv": _csv, "jsonl": _jsonl}


def summary(scores: Mapping[str, Sequence[float]], form: str) -> str:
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
