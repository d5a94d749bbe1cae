"""Measure how well a model agrees with human scores."""

import argparse
import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from jiqa import outputs
from jiqa.cli.output import correlations, log_scoring_devices, print_now
from jiqa.errors import InputError, printable

if TYPE_CHECKING:
    from jiqa.evaluation.agreement import Evaluation

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", action="append", required=True, metavar="M", help="as for `score`; repeat it to compare models"
    )
    parser.add_argument("--data", required=True, help="a table of ratings, or a database as NAME or NAME:PATH")
    parser.add_argument(
        "--split",
        choices=["all", "test"],
        default="all",
        help="test: the data's own test split, or else what the model was not trained on",
    )
    parser.add_argument("--distortions", default="", metavar="A,B", help="only these distortion types")
    parser.add_argument("--json", action="store_true", help="print one JSON object for each model")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a page with figures and pictures")
    parser.add_argument("--predictions", type=Path, metavar="FILE.csv", help="write each image's score here")
    table = parser.add_argument_group("when a table does not say")
    table.add_argument("--image-column", default="", metavar="NAME", help="a name, or a number from 1")
    table.add_argument("--score-column", default="", metavar="NAME", help="a name, or a number from 1")
    table.add_argument(
        "--rater-columns", default="", metavar="A,B", help="average these: names, patterns such as 'r*', or 2-6"
    )
    table.add_argument(
        "--image-pattern", default="", metavar="PATTERN", help="such as 'photo{}.jpg', for a column of ids"
    )
    table.add_argument("--skip-missing", action="store_true", help="list the images that are not there, and go on")
    table.add_argument("--direction", default="", choices=["higher", "lower"], help="which scores are better")
    table.add_argument("--image-folder", default="", metavar="DIR", help="default: the table's own")
    table.add_argument("--decimal", default="", choices=["point", "comma"])
    table.add_argument("--encoding", default="", help="such as cp1251")
    table.add_argument("--sheet", default="", metavar="NAME")


def run(options: argparse.Namespace) -> int:
    from jiqa.data.naming import open_scored
    from jiqa.data.tables.options import TableOptions

    table = TableOptions(**{name: vars(options)[name] for name in TableOptions.__struct_fields__})
    distortions = [name.strip() for name in options.distortions.split(",") if name.strip()]
    dataset = open_scored(options.data, table).with_distortions(distortions)
    _check_outputs(options)

    from jiqa.cli.process import tune_process
    from jiqa.experiment.testing import evaluate, write_predictions
    from jiqa.scoring.loading import load

    tune_process()
    scorers, evaluations = {model: load(model) for model in options.model}, dict[str, "Evaluation"]()
    if not options.json:
        log_scoring_devices()
    for model, scorer in scorers.items():
        _note_first_repeat(model)
        evaluation = evaluate(scorer, dataset, part=options.split)
        _print(options, model, evaluation, evaluations)
        evaluations[model] = evaluation
    if options.predictions:
        write_predictions(options.predictions, [evaluation.scored])
    if options.report:
        from jiqa.evaluation.report import write_report

        title = f"Agreement with {Path(options.data).name}" + ", test split" * (options.split == "test")
        write_report(options.report, title, evaluations)
    return 1 if any(evaluation.failures for evaluation in evaluations.values()) else 0


def _check_outputs(options: argparse.Namespace) -> None:
    files = {"--predictions": (options.predictions, outputs.PREDICTIONS), "--report": (options.report, outputs.REPORT)}
    for option, (file, kind) in files.items():
        if file and file.resolve() == Path(options.data).expanduser().resolve():
            raise InputError(f"{option} would overwrite the ratings in {options.data}. Name another file.")
        if file:
            outputs.require_free(file, kind, option)
    if options.predictions and options.predictions == options.report:
        raise InputError("--report would overwrite the --predictions. Name two files.")
    if options.predictions and len(options.model) > 1:
        raise InputError("--predictions holds one model's scores. Name one model, or use `jiqa score --format csv`.")


def _note_first_repeat(model: str) -> None:
    if Path(model, "repeats", "1").is_dir() and Path(model, "model").is_dir():
        log.warning(
            "%s: this is the first repeat's model alone. results.json has all repeats, and repeats/K is another's.",
            printable(model),
        )


def _print(options: argparse.Namespace, model: str, evaluation: "Evaluation", earlier: dict[str, "Evaluation"]) -> None:
    from jiqa.evaluation.agreement import difference

    scored, figures, failures = evaluation
    for failure in failures:
        log.error("jiqa: %s", printable(failure))
    for note in figures["notes"]:
        log.warning("%s", note)
    if figures["seen_in_training"] and options.split == "all":
        log.warning("Add --split test to leave them out.")
    against = {name: difference(scored, other.scored) for name, other in earlier.items()}
    for name, gap in against.items():
        if gap["n"] < max(figures["n"], earlier[name].figures["n"]):
            log.warning(
                "%s and %s are tested on different images, %d and %d. Only the %d in common compare them.",
                *(printable(name), printable(model), earlier[name].figures["n"], figures["n"], gap["n"]),
            )
    if options.json:
        result = {"model": model, "data": options.data, **figures, "failed": len(failures), "against": against}
        print_now(json.dumps(result) + "\n")
        return
    if len(options.model) > 1:
        print_now(printable(model) + "\n")
    rows = {"all": figures, **figures["distortions"]}
    for name, row in rows.items():
        print_now(f"{printable(name):{max(map(len, rows))}}  n {row['n']:<5} {correlations(row)}\n")
    for name, gap in against.items():
        if gap["interval"]:
            low, high = gap["interval"]
            figure = f"SROCC {gap['srocc']:+.3f} [{low:+.3f}, {high:+.3f}]"
            print_now(f"against {printable(name)}: {figure}, {gap['verdict']}, on {gap['n']} images\n")
