"""Measure how well a model agrees with human scores."""

import argparse
import json
import logging
from pathlib import Path

from jiqa.cli.output import correlations, printable
from jiqa.errors import InputError

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", required=True, metavar="M", help="a metric, or a model or work directory")
    parser.add_argument("--data", required=True, help="a table of ratings, or a database as NAME or NAME:PATH")
    parser.add_argument(
        "--split",
        choices=["all", "test"],
        default="all",
        help="test: the data's own test split, or else what the model was not trained on",
    )
    parser.add_argument("--distortions", default="", metavar="A,B", help="only these distortion types")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--predictions", type=Path, metavar="FILE.csv", help="write each image's score here")
    table = parser.add_argument_group("when a table does not say")
    table.add_argument("--image-column", default="", metavar="NAME", help="a name, or a number from 1")
    table.add_argument("--score-column", default="", metavar="NAME", help="a name, or a number from 1")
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
    if options.predictions and options.predictions.resolve() == Path(options.data).resolve():
        raise InputError(f"--predictions would overwrite the ratings in {options.data}. Name another file.")

    from jiqa.engine.devices import keep_compilations, reuse_memory
    from jiqa.experiment.testing import evaluate, write_predictions
    from jiqa.scoring.loading import load

    reuse_memory()
    keep_compilations()
    scored, figures, failures = evaluate(load(options.model), dataset, part=options.split)
    for failure in failures:
        log.error("jiqa: %s", printable(failure))
    for note in figures["notes"]:
        log.warning("%s", note)
    if figures["seen_in_training"] and options.split == "all":
        log.warning("Add --split test to leave them out.")
    if options.json:
        print(json.dumps({"model": options.model, "data": options.data, **figures, "failed": len(failures)}))
    else:
        rows = {"all": figures, **figures["distortions"]}
        for name, row in rows.items():
            print(f"{printable(name):{max(map(len, rows))}}  n {row['n']:<5} {correlations(row)}")
    if options.predictions:
        write_predictions(options.predictions, [scored])
    return 1 if failures else 0
