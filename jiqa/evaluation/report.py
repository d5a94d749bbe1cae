"""One self-contained HTML page on how models agree with ratings, and on how one was trained."""

from collections.abc import Mapping, Sequence
from importlib import resources
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from jiqa.errors import printable
from jiqa.evaluation import charts
from jiqa.evaluation.agreement import Evaluation, difference, within_finite
from jiqa.evaluation.logistic import Logistic, fit_line
from jiqa.files import write_whole
from jiqa.version import __version__

_DISAGREEMENTS = 12


class TrainingRecord(NamedTuple):
    about: str
    rows: Sequence[dict[str, Any]]  # of metrics.jsonl
    pooled: Mapping[str, dict[str, Any]]  # each test's figures over the repeats


def write_report(
    file: Path, title: str, evaluations: Mapping[str, Evaluation], training: TrainingRecord | None = None
) -> None:
    """`evaluations` are of several models on the same data; or with `training`, of one model on its test sets."""
    pairs = [] if training else combinations(evaluations.items(), 2)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, finalize=_shown)
    template = environment.from_string((resources.files(__package__) / "report.html").read_text("utf-8"))
    page = template.render(
        title=title,
        version=__version__,
        sections=[{"name": name, **_section(evaluation)} for name, evaluation in evaluations.items()],
        differences=[(a, b, difference(first.scored, second.scored)) for (a, first), (b, second) in pairs],
        training=training,
        curves=_curves(training.rows) if training else {},
    )
    write_whole(file, page)


def _shown(value: Any) -> Any:
    return printable(value) if type(value) is str else value


def _section(evaluation: Evaluation) -> dict[str, Any]:
    scored, figures, failures = evaluation
    section: dict[str, Any] = {"figures": figures, "failures": failures, "scatter": None, "disagreements": []}
    if figures["srocc"] is None:
        return section
    predictions, labels = within_finite(scored.predictions), np.array([e.score for e in scored.examples], float)
    curve = Logistic(**figures["logistic"]) if figures["logistic"] else fit_line(predictions, labels)
    expected, kinds = curve(predictions), [printable(example.distortion) for example in scored.examples]
    disagreements = [
        {
            "example": scored.examples[row],
            "thumbnail": charts.thumbnail(scored.examples[row].image),
            "prediction": scored.predictions[row],
            "expected": expected[row],
        }
        for row in np.argsort(-np.abs(expected - labels), kind="stable")[:_DISAGREEMENTS]
    ]
    return section | {"scatter": charts.scatter(predictions, labels, kinds, curve), "disagreements": disagreements}


def _curves(rows: Sequence[dict[str, Any]]) -> dict[str, dict[str, str]]:
    """By stage: the loss, and the first and last of the held-out figures, which are the headline and their loss."""
    curves = {}
    for stage in dict.fromkeys(row["stage"] for row in rows):
        own = [row for row in rows if row["stage"] == stage]
        held_out = [name.removeprefix("initial_") for name in own[0] if name.startswith("initial_")]
        if any(row["step"] > 1 for row in own):
            curves[stage] = {
                name: charts.learning_curve(own, name) for name in ["loss", *held_out[:1], *held_out[1:][-1:]]
            }
    return curves
