"""Score image files, and the images in folders."""

import argparse
import csv
import json
import logging
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from jiqa.cli.output import exit_status, printable
from jiqa.cli.paths import image_files
from jiqa.errors import InputError

log = logging.getLogger(__name__)
Outcomes = Sequence[tuple[str, float | InputError]]  # by model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="an image, or a folder to search")
    parser.add_argument(
        "--model",
        action="append",
        required=True,
        metavar="M",
        help="a metric, or a model or work directory; may be repeated",
    )
    parser.add_argument(
        "--ref", type=Path, metavar="FILE_OR_FOLDER", help="one original, or a folder of them under the same names"
    )
    parser.add_argument("--format", choices=_PRINTERS, default="table")


def run(options: argparse.Namespace) -> int:
    from jiqa.data.references import References
    from jiqa.engine.devices import keep_compilations, reuse_memory
    from jiqa.scoring.loading import load
    from jiqa.scoring.scorer import describe_scale, score_each

    reuse_memory()
    keep_compilations()
    scorers = [load(model) for model in options.model]
    if not options.ref and (comparing := [scorer.name for scorer in scorers if scorer.needs_reference]):
        raise InputError(f"{comparing[0]} compares images with their originals. Name those with --ref.")
    references = References(options.ref) if options.ref else None
    files, failed = image_files(options.paths)
    pairs = [(file, references and references.of(file, folder)) for file, folder in files]
    if options.format == "csv":
        print("path,model,score,error")
    elif options.format == "table":
        for scorer in scorers:
            log.info("%s: %s", printable(scorer.name), describe_scale(scorer))

    done = 0
    for (file, _), *outcomes in zip(pairs, *(score_each(scorer, pairs) for scorer in scorers), strict=True):
        errors = [str(outcome) for outcome in outcomes if isinstance(outcome, InputError)]
        failed, done = failed + len(errors), done + len(outcomes) - len(errors)
        for error in dict.fromkeys(errors):
            log.error("jiqa: %s", printable(error))
        _PRINTERS[options.format](str(file), list(zip(options.model, outcomes, strict=True)))
        sys.stdout.flush()
    return exit_status(done=done, failed=failed)


def _print_table(path: str, outcomes: Outcomes) -> None:
    cells = ["-" if isinstance(outcome, InputError) else f"{outcome:.4f}" for _, outcome in outcomes]
    if set(cells) != {"-"}:
        print(*(cell.rjust(9) for cell in cells), printable(path), sep="  ")


def _print_csv(path: str, outcomes: Outcomes) -> None:
    from jiqa.files import spreadsheet_text

    def text(value: object) -> str:
        return spreadsheet_text(printable(str(value)))

    for model, outcome in outcomes:
        result = ["", text(outcome)] if isinstance(outcome, InputError) else [outcome, ""]
        csv.writer(sys.stdout, lineterminator="\n").writerow([text(path), text(model), *result])


def _print_jsonl(path: str, outcomes: Outcomes) -> None:
    for model, outcome in outcomes:
        result = {"error": str(outcome)} if isinstance(outcome, InputError) else {"score": outcome}
        line = json.dumps({"path": path, "model": model, **result})
        # JSON has no word for infinity, but parsers read this number as it.
        print(line.removesuffix("Infinity}") + "1e999}" if outcome == math.inf else line)


_PRINTERS = {"table": _print_table, "csv": _print_csv, "jsonl": _print_jsonl}
