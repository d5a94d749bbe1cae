"""Score image files, the images in folders, and those that standard input lists."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from jiqa.cli.output import exit_status, log_scoring_devices, print_now, progress_bar
from jiqa.evaluation.score_listing import FORMATS, Listing
from jiqa.scoring.catalogue import DEFAULT_MODEL, describe_scale
from jiqa.support import outputs
from jiqa.support.errors import InputError, printable

if TYPE_CHECKING:
    from jiqa.scoring.scorer import Scorer

log = logging.getLogger(__name__)

DEFAULT_METRICS = ("psnr", "ssim")  # where there are references


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "paths", nargs="+", metavar="PATH", help="an image, a folder to search, or - for a list on standard input"
    )
    parser.add_argument(
        "--model",
        action="append",
        metavar="M",
        help=f"a name from `jiqa list`, or a model or work directory; may be repeated (default: {DEFAULT_MODEL}; "
        f"with --ref, {' and '.join(DEFAULT_METRICS)}). Options follow a colon, as in ssim:luma=true,border=4",
    )
    parser.add_argument(
        "--ref", type=Path, metavar="FILE_OR_FOLDER", help="one original, or a folder of them under the same names"
    )
    add_scoring_arguments(parser)
    parser.add_argument("--format", choices=FORMATS, default="table", help="how results are printed (default: table)")
    parser.add_argument("--summary", action="store_true", help="print each model's count, mean and quantiles instead")
    parser.add_argument("--sort", action="store_true", help="list the worst first, by the first model")
    parser.add_argument("--why", action="store_true", help="name each image's likeliest fault; needs a photo model")
    parser.add_argument(
        "--report", type=Path, metavar="FILE.html", help="write a page of thumbnails, worst first by the first model"
    )
    parser.add_argument("--map", type=Path, metavar="DIR", help="draw where each image is good or bad")
    parser.add_argument(
        "--threshold",
        action="append",
        type=float,
        metavar="SCORE",
        help="exit with 1 if an image scores worse, or anything is not compared; give one for each model, in order",
    )


def add_scoring_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ignore-suffix",
        action="append",
        default=[],
        metavar="TEXT",
        help="a suffix to drop when matching names, such as _x4 in baby_x4.png; may be repeated",
    )
    parser.add_argument(
        "--precision",
        choices=["float32", "bfloat16"],
        default="float32",
        help="what a network computes in; bfloat16 is for accelerators, and changes scores slightly",
    )


def run(options: argparse.Namespace) -> int:
    from jiqa.cli.process import tune_process
    from jiqa.experiment.score_files import score_files
    from jiqa.scoring.loading import load_at

    _check_outputs(options)
    tune_process()
    models = _models(options)
    scorers = [load_at(model, options.precision) for model in models]
    listing = Listing(models, scorers, options.format, why=options.why, sort=options.sort, summary=options.summary)
    scoring = score_files(
        scorers,
        options.paths,
        reference=options.ref,
        suffixes=options.ignore_suffix,
        thresholds=options.threshold or (),
        map_folder=options.map,
        with_page=bool(options.report),
    )

    _log_heading(options, scorers)
    print_now(listing.header())
    needs_every_image = options.threshold or options.map or options.report  # whoever reads on
    done = failed = 0
    with progress_bar(None, scoring.files.count) as bar:
        for row, failures in scoring:
            done += len(row.outcomes) - len(row.errors) if row else 0
            failed += len(failures)
            with bar.external_write_mode():
                for failure in failures:
                    log.error("jiqa: %s", printable(failure))
                is_read = print_now(listing.add(row) if row else listing.finish())
            if not (is_read or needs_every_image):
                break
            bar.update(1 if row else 0)
    if scoring.page and done:
        scoring.page.write(options.report, scoring.files.failures)
        log.info("Wrote %s.", options.report)
    return exit_status(done=done, failed=failed + len(scoring.files.failures))


def _check_outputs(options: argparse.Namespace) -> None:
    if options.summary and (options.sort or options.why):
        raise InputError("--summary prints no line for an image, and so takes neither --sort nor --why. Leave one out.")
    if options.report:
        outputs.require_free(options.report, outputs.REPORT, "--report")


def _models(options: argparse.Namespace) -> list[str]:
    if options.model or not options.ref:
        return options.model or [DEFAULT_MODEL]
    if options.threshold:
        raise InputError("--threshold with --ref needs the metric that it is for. Name one, as in --model ssim.")
    return list(DEFAULT_METRICS)


def _log_heading(options: argparse.Namespace, scorers: list["Scorer"]) -> None:
    if options.format != "table":
        return
    log_scoring_devices(options.precision)
    for scorer in scorers:
        log.info("%s: %s", scorer.name, describe_scale(scorer.score_range, scorer.higher_is_better))
