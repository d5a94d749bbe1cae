"""Compare folders of encodes of the same originals: their quality, their size, and the BD-rate."""

import argparse
import logging
from pathlib import Path

from jiqa.cli.output import exit_status, print_now
from jiqa.cli.score import DEFAULT_METRICS, add_scoring_arguments
from jiqa.support import outputs
from jiqa.support.errors import InputError, printable
from jiqa.support.files import write_whole
from jiqa.support.text import aligned, json_text

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders",
        nargs="+",
        type=Path,
        metavar="FOLDER",
        help="the first is the baseline. Names that differ only in a last number, as webp-50 and webp-80 do, are "
        "settings of one encoder",
    )
    parser.add_argument(
        "--ref", required=True, type=Path, metavar="ORIGINALS", help="the folder of originals, matched by name"
    )
    parser.add_argument(
        "--model",
        action="append",
        metavar="M",
        help=f"as for `jiqa score`; may be repeated (default: {' and '.join(DEFAULT_METRICS)})",
    )
    add_scoring_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a page, with the largest disagreements")
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="draw quality against bits per pixel")


def run(options: argparse.Namespace) -> int:
    from jiqa.cli.process import tune_process
    from jiqa.evaluation import encoder_report
    from jiqa.evaluation.encoders import compare_folders
    from jiqa.experiment.encodes import score_encodes
    from jiqa.scoring.loading import load_at

    _check_outputs(options)
    tune_process()
    scorers = {model: load_at(model, options.precision) for model in options.model or DEFAULT_METRICS}
    directions = {model: scorer.higher_is_better for model, scorer in scorers.items()}
    folders, originals, failures = score_encodes(options.folders, options.ref, scorers, options.ignore_suffix)
    for failure in failures:
        log.error("jiqa: %s", printable(failure))
    result = compare_folders(folders, directions)
    if options.json:
        print_now(json_text(result | {"failures": failures}) + "\n")
    else:
        tables = encoder_report.tables(result)
        print_now("\n".join(f"{title}\n{aligned([heading, *rows])}" for title, heading, rows in tables))
    if options.plot:
        write_whole(options.plot, encoder_report.plot(folders, directions))
    if options.report:
        encoder_report.write_page(options.report, result, folders, originals, directions, failures)
    return exit_status(done=len(originals), failed=len(failures))


def _check_outputs(options: argparse.Namespace) -> None:
    if options.report:
        outputs.require_free(options.report, outputs.REPORT, "--report")
    if not options.plot:
        return
    if options.plot.suffix.lower() != ".png" or options.plot == options.report:
        raise InputError(f"--plot {options.plot}: the plot is a PNG. Give it a name of its own that ends in .png.")
    for folder in (*options.folders, options.ref):
        if options.plot.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{options.plot} would be scored with {folder} next time. Put --plot outside it.")
    outputs.require_free(options.plot, outputs.PLOT, "--plot")
