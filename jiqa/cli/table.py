"""Compare runs, sweeps, metrics and other tools' scores in one table, over the same splits."""

import argparse

from jiqa.cli.evaluate import add_scores_argument
from jiqa.cli.output import print_now


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs", nargs="+", metavar="RUN", help="work directories; the others are compared with the first"
    )
    parser.add_argument(
        "--format", choices=["markdown", "latex", "csv", "json"], default="markdown", help="default: markdown"
    )
    parser.add_argument(
        "--by",
        choices=["distortion"],
        default="",
        help="add a column for each type of distortion, and for TID2013's subsets",
    )
    parser.add_argument(
        "--model",
        action="append",
        default=[],
        metavar="M",
        help="a metric or other fixed model, measured on the first run's splits",
    )
    add_scores_argument(parser)
    parser.add_argument("--data", help="for --model, if the first run's data has moved")


def run(options: argparse.Namespace) -> int:
    from jiqa.cli.process import tune_process
    from jiqa.experiment.table import table

    tune_process()
    print_now(
        table(options.runs, options.model, options.scores, format=options.format, by=options.by, data=options.data)
    )
    return 0
