"""Measure how well a model agrees with human scores."""

import argparse
import json
import logging
from pathlib import Path
from typing import Any

from jiqa.cli.output import log_scoring_devices, print_now
from jiqa.support import outputs
from jiqa.support.errors import InputError, printable

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", action="append", default=[], metavar="M", help="as for `score`; repeat it to compare models"
    )
    add_scores_argument(parser)
    parser.add_argument("--data", required=True, help="a table of ratings or pairs, or a database as NAME or NAME:PATH")
    parser.add_argument(
        "--split",
        choices=["all", "test"],
        default="all",
        help="test: the data's own test split, or else what the model was not trained on",
    )
    parser.add_argument("--protocol", default="", metavar="NAME", help="pool over a paper's test splits, such as pqr's")
    parser.add_argument("--seed", type=int, default=0, help="the seed of those splits, as in training (default 0)")
    parser.add_argument("--distortions", default="", metavar="A,B", help="only these distortion types")
    parser.add_argument("--json", action="store_true", help="print one JSON object for each model")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a page with figures and pictures")
    parser.add_argument("--predictions", type=Path, metavar="FILE.csv", help="write each image's score here")
    table = parser.add_argument_group("how to read the table")
    table.add_argument(
        "--image-column", default="", metavar="NAME", help="the images' column: a name, or a number from 1"
    )
    table.add_argument(
        "--score-column", default="", metavar="NAME", help="the scores' column: a name, or a number from 1"
    )
    table.add_argument(
        "--rater-columns", default="", metavar="A,B", help="average these columns: names, patterns such as 'r*', or 2-6"
    )
    table.add_argument(
        "--count-columns",
        default="",
        metavar="A,B",
        help="these columns count the votes for the grade in their heading",
    )
    table.add_argument("--one-means", default="", choices=["a", "b"], help="of pairs: the side that a winner of 1 is")
    table.add_argument(
        "--image-pattern", default="", metavar="PATTERN", help="how an id names its file, such as 'photo{}.jpg'"
    )
    table.add_argument("--skip-missing", action="store_true", help="list the images that are not there, and go on")
    table.add_argument("--direction", default="", choices=["higher", "lower"], help="which scores are better")
    table.add_argument(
        "--image-folder", default="", metavar="DIR", help="where the images are (default: the table's folder)"
    )
    table.add_argument("--decimal", default="", choices=["point", "comma"], help="the decimal separator")
    table.add_argument("--encoding", default="", help="the text encoding, such as cp1251")
    table.add_argument("--sheet", default="", metavar="NAME", help="the sheet of a workbook")


def add_scores_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scores",
        action="append",
        default=[],
        metavar="FILE.csv",
        help="another tool's scores, as `image` and `score`; FILE.csv:direction=lower if lower is better",
    )


def run(options: argparse.Namespace) -> int:
    from jiqa.datasets.opening import open_scored, short_name
    from jiqa.datasets.tables.options import TableOptions

    if not (options.model or options.scores):
        raise InputError("There is nothing to measure. Give --model, or another tool's --scores.")
    table = TableOptions(**{name: vars(options)[name] for name in TableOptions.__struct_fields__})
    distortions = [name.strip() for name in options.distortions.split(",") if name.strip()]
    dataset = open_scored(options.data, table).with_distortions(distortions)

    from jiqa.cli.process import tune_process
    from jiqa.evaluation.predictions import Predictions, write_predictions
    from jiqa.experiment.config import protocol_named
    from jiqa.experiment.evaluate import measure, write_eval_report
    from jiqa.experiment.testing import of_model, of_scores

    _check_outputs(options)
    tune_process()
    protocol = protocol_named(options.protocol) if options.protocol else None
    candidates = [of_model(model) for model in dict.fromkeys(options.model)]
    for spelling in options.scores:
        candidates += of_scores(spelling, [example.name for example in dataset.examples])
    if options.predictions and len(candidates) > 1:
        raise InputError("--predictions holds one model's scores. Name one model, or use `jiqa score --format csv`.")
    if options.model and not options.json:
        log_scoring_devices()
    measured: dict[str, tuple[Predictions, dict[str, Any]]] = {}
    for test, figures in measure(
        candidates, dataset, options.data, part=options.split, protocol=protocol, seed=options.seed
    ):
        _warn(options, figures, {name: own["n"] for name, (_, own) in measured.items()})
        print_now(json.dumps(figures) + "\n" if options.json else _text(figures, len(candidates) > 1))
        measured[test.model] = test, figures
    if options.predictions:
        write_predictions(options.predictions, {short_name(options.data): test})
    if options.report:
        write_eval_report(options.report, measured.values(), options.data, options.split)
    return 1 if any(test.failures for test, _ in measured.values()) else 0


def _check_outputs(options: argparse.Namespace) -> None:
    from jiqa.experiment.testing import scores_file

    files = {"--predictions": (options.predictions, outputs.PREDICTIONS), "--report": (options.report, outputs.REPORT)}
    for option, (file, kind) in files.items():
        if file and file.resolve() == Path(options.data).expanduser().resolve():
            raise InputError(f"{option} would overwrite the ratings in {options.data}. Name another file.")
        if file and file.resolve() in [scores_file(spelling).resolve() for spelling in options.scores]:
            raise InputError(f"{option} would overwrite the --scores. Name another file.")
        if file:
            outputs.require_free(file, kind, option)
    if options.predictions and options.report and options.predictions.resolve() == options.report.resolve():
        raise InputError("--report would overwrite the --predictions. Name two files.")


def _note_first_repeat(model: str) -> None:
    if Path(model, "repeats", "1").is_dir() and Path(model, "model").is_dir():
        log.warning(
            "%s: this is the first repeat's model alone. results.json has all repeats, and repeats/K is another's.",
            printable(model),
        )


def _warn(options: argparse.Namespace, result: dict[str, Any], earlier_counts: dict[str, int]) -> None:
    _note_first_repeat(result["model"])
    if result["seen_in_training"] and options.split == "all":
        log.warning(
            "Use `jiqa table` for a run's own splits." if options.protocol else "Add --split test to leave them out."
        )
    for name, gap in result["against"].items():
        counts = earlier_counts[name], result["n"]
        if gap["n"] < max(counts):
            message = "%s and %s are tested on different images, %d and %d. Only the %d in common compare them."
            log.warning(message, printable(name), printable(result["model"]), *counts, gap["n"])


def _text(result: dict[str, Any], names_model: bool) -> str:
    from jiqa.evaluation import wording

    is_pooled = result.get("pooled", {}).get("count", 1) > 1
    figures = result["repeats"][0] if "pooled" in result and not is_pooled else result
    rows = {"all": figures, **wording.groups_of(figures)}
    line = wording.pooled_line if is_pooled else wording.correlations
    lines = [printable(result["model"])] * names_model
    lines += [f"{printable(name):{max(map(len, rows))}}  n {row['n']:<5} {line(row)}" for name, row in rows.items()]
    if is_pooled:
        lines.append(f"The {wording.statistic_of(result)}.")
    if seen := result["seen_in_training"]:
        lines.append(f"Not a blind test: the model was trained on {seen} of these images, or on their scenes.")
    for name, gap in result["against"].items():
        if gap["interval"]:
            figure = f"{wording.LABELS[wording.names_of(gap)[0]]} {wording.gap_text(gap)}"
            lines.append(f"against {printable(name)}: {figure}, {gap['verdict']}, on {gap['n']} {wording.unit_of(gap)}")
    return "".join(f"{line}\n" for line in lines)
