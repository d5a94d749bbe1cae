"""Score image files, and the images in folders."""

import argparse
import csv
import json
import logging
import sys
from pathlib import Path

from jiqa.cli.output import printable
from jiqa.errors import InputError

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="an image, or a folder to search")
    parser.add_argument(
        "--model", action="append", required=True, metavar="M", help="a model or work directory; may be repeated"
    )
    parser.add_argument("--format", choices=["table", "csv", "jsonl"], default="table")


def run(options: argparse.Namespace) -> int:
    from jiqa.engine.devices import keep_compilations
    from jiqa.files import spreadsheet_text
    from jiqa.scoring.loading import load
    from jiqa.scoring.scorer import describe_scale, score_each

    keep_compilations()
    scorers = [load(model) for model in options.model]
    files, failed = _files(options.paths)
    table = csv.writer(sys.stdout, lineterminator="\n")
    if options.format == "csv":
        table.writerow(["path", "model", "score", "error"])
    elif options.format == "table":
        for scorer in scorers:
            log.info("%s: %s", printable(scorer.name), describe_scale(scorer))

    done = 0
    streams = [score_each(scorer, ((file, None) for file in files)) for scorer in scorers]
    for file, *outcomes in zip(files, *streams, strict=True):
        errors = [str(outcome) for outcome in outcomes if isinstance(outcome, InputError)]
        failed, done = failed + len(errors), done + len(outcomes) - len(errors)
        for error in dict.fromkeys(errors):
            log.error("jiqa: %s", printable(error))
        if options.format == "table":
            if len(errors) < len(outcomes):
                cells = (f"{'-':>9}" if isinstance(outcome, InputError) else f"{outcome:9.4f}" for outcome in outcomes)
                print(*cells, printable(str(file)), sep="  ", flush=True)
            continue
        for scorer, outcome in zip(scorers, outcomes, strict=True):
            row = {"path": str(file), "model": scorer.name, **_result(outcome)}
            if options.format == "jsonl":
                print(json.dumps(row), flush=True)
            else:
                path, model, error = (
                    spreadsheet_text(printable(str(row.get(key, "")))) for key in ("path", "model", "error")
                )
                table.writerow([path, model, row.get("score", ""), error])
    return 0 if not failed else 1 if done else 2


def _result(outcome: float | InputError) -> dict[str, float | str]:
    return {"error": str(outcome)} if isinstance(outcome, InputError) else {"score": outcome}


def _files(paths: list[Path]) -> tuple[list[Path], int]:
    """The images that the paths name, and how many folders gave none."""
    from jiqa.data.images import find_images

    files, failed = [], 0
    for path in paths:
        found = list(find_images(path)) if path.is_dir() else [path]
        if not found:
            log.error("jiqa: %s holds no image files. Check the path.", printable(str(path)))
            failed += 1
        files += found
    return files, failed
