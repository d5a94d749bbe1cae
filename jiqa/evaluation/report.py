"""One self-contained HTML page on how models agree with ratings, and on how one was trained."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from jiqa.evaluation import charts, wording
from jiqa.evaluation.agreement import Figures, difference, within_finite
from jiqa.evaluation.predictions import Predictions
from jiqa.support.errors import printable
from jiqa.support.files import write_whole
from jiqa.support.version import __version__

_DISAGREEMENTS = 12


class TrainingRecord(NamedTuple):
    about: str
    rows: Sequence[dict[str, Any]]  # of metrics.jsonl


def write_report(
    file: Path,
    title: str,
    tests: Mapping[str, tuple[Predictions, Figures]],
    pooled: Mapping[str, Any],
    training: TrainingRecord | None = None,
) -> None:
    """`tests` are of several models on the same data; or with `training`, of one model on its test sets.

    `pooled` has the figures over several splits, where there are any.
    """
    pairs = [] if training else combinations(tests.items(), 2)
    page = render(
        "report.html",
        title=title,
        pooled=pooled,
        sections=[{"name": name, **_section(test, figures)} for name, (test, figures) in tests.items()],
        differences=[(a, b, difference(first, second)) for (a, (first, _)), (b, (second, _)) in pairs],
        training=training,
        curves=_curves(training.rows) if training else {},
    )
    write_whole(file, page)


def render(template: str, **values: Any) -> str:
    """One of this package's pages. Whatever it shows is escaped."""
    loader = jinja2.PackageLoader(str(__package__), "pages")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, finalize=_shown)
    return environment.get_template(template).render(values, version=__version__, wording=wording)


def _shown(value: Any) -> Any:
    return printable(value) if type(value) is str else value


def _section(test: Predictions, figures: Figures) -> dict[str, Any]:
    section: dict[str, Any] = {"figures": figures, "failures": test.failures, "scatter": None, "disagreements": []}
    if figures["srocc"] is None:
        return section
    expected = charts.fitted_curve(test, figures)(within_finite(test.values))
    disagreements = [
        {
            "example": test.examples[row],
            "thumbnail": charts.thumbnail(test.examples[row].image),
            "prediction": test.values[row],
            "expected": expected[row],
        }
        for row in np.argsort(-np.abs(expected - test.labels), kind="stable")[:_DISAGREEMENTS]
    ]
    return section | {"scatter": charts.scatter(test, figures), "disagreements": disagreements}


def _curves(rows: Sequence[dict[str, Any]]) -> dict[str, dict[str, str]]:
    """By stage: the loss, and the first and last of the held-out figures, which are the headline and their loss.

    Any test figures that were tracked come last.
    """
    curves = {}
    for stage in dict.fromkeys(row["stage"] for row in rows):
        own = [row for row in rows if row["stage"] == stage]
        held_out = [name.removeprefix("initial_") for name in own[0] if name.startswith("initial_")]
        tracked = dict.fromkeys(name for row in own for name in row if name.startswith("test_"))
        if any(row["step"] > 1 for row in own):
            curves[stage] = {
                name: charts.learning_curve(own, name) for name in ["loss", *held_out[:1], *held_out[1:][-1:], *tracked]
            }
    return curves
