"""Score image files, the images in folders, and those that standard input lists."""

import argparse
import logging
import math
from collections.abc import Iterator
from functools import partial
from itertools import tee
from pathlib import Path
from typing import TYPE_CHECKING

from jiqa.cli.output import exit_status, log_scoring_devices, progress_bar
from jiqa.cli.paths import STDIN, ImageFiles
from jiqa.cli.score_formats import FORMATS
from jiqa.cli.score_listing import Listing
from jiqa.scoring.catalogue import DEFAULT_MODEL, describe_scale
from jiqa.support import outputs
from jiqa.support.errors import InputError, printable

if TYPE_CHECKING:
    from jiqa.evaluation.culling import Pictures
    from jiqa.scoring.inputs import Pair
    from jiqa.scoring.scorer import Prepared, Scorer

log = logging.getLogger(__name__)

DEFAULT_METRICS = ("psnr", "ssim")  # where there are references
_HUGE_PIXELS = 20_000_000
_THREADS_PER_CORE = 3  # some are waiting for the disk or for a metric, while the rest decode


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
    from jiqa.cli.score_gate import Gate
    from jiqa.images.references import References
    from jiqa.scoring.inputs import map_pairs
    from jiqa.scoring.loading import load_at
    from jiqa.scoring.pending import MOST_WAITING
    from jiqa.scoring.scorer import score_prepared

    _check_outputs(options)
    tune_process()
    models = _models(options)
    scorers = [load_at(model, options.precision) for model in models]
    if (comparing := [scorer.name for scorer in scorers if scorer.needs_reference]) and not options.ref:
        raise InputError(f"{comparing[0]} compares images with their originals. Name those with --ref.")
    if options.why and not any(scorer._names_faults for scorer in scorers):
        raise InputError(f"{scorers[0].name} names no faults. For --why, use --model photo or --model photo-lite.")
    if options.ref and not comparing:
        if options.threshold:
            raise InputError(
                f"{scorers[0].name} would compare nothing with --ref. Add --model ssim, or leave --ref out."
            )
        log.warning("--ref is not used: %s needs no reference.", scorers[0].name)
    gate = Gate(options.threshold or (), scorers, References(options.ref, options.ignore_suffix) if comparing else None)
    files = ImageFiles(options.paths)
    if options.map:
        from jiqa.cli.score_maps import MapFolder

        maps = MapFolder(options.map, scorers, map(Path, options.paths))
        if STDIN not in options.paths:
            maps.reserve(files)
    if options.report:
        from jiqa.evaluation.culling import Entry, Page

        page = Page(scorers[0])
    _log_heading(options, scorers)
    listing = Listing(options, models, scorers)

    to_read, to_report = tee(files)
    images = ((found.file, gate.reference_of(found)) for found in to_read)
    prepared = map_pairs(partial(_prepared, scorers, options), images, _THREADS_PER_CORE)
    scored = score_prepared(scorers, prepared, most_waiting=0 if options.map else MOST_WAITING)
    needs_every_image = options.threshold or options.map or options.report  # whoever reads on
    left_out = []
    done = failed = 0
    with progress_bar(scored, files.count) as bar:
        for (image, outcomes), found in zip(bar, to_report, strict=True):
            complaints = [str(outcome) for outcome in outcomes if isinstance(outcome, InputError)]
            complaints += gate.failures(image.name, outcomes, image.notices)
            failed += len(complaints)
            for scorer, outcome in zip(scorers, outcomes, strict=True):
                if not isinstance(outcome, InputError):
                    done += 1
                    if image.pair:
                        maps.write(scorer, found, image.pair, outcome)
            if options.report and isinstance(outcomes[0], InputError):
                left_out.append(str(outcomes[0]))
            elif options.report:
                page.add(Entry(image.name, outcomes[0], image.pictures))
            with bar.external_write_mode():
                for complaint in dict.fromkeys(complaints):
                    log.error("jiqa: %s", printable(complaint))
                is_read = listing.add(image.name, list(zip(models, outcomes, strict=True)))
            if not (is_read or needs_every_image):
                break
        else:
            with bar.external_write_mode():
                for complaint in gate.last_failures(files.passed_over):
                    log.error("jiqa: %s", printable(complaint))
                    left_out.append(complaint)
                    failed += 1
    listing.finish()
    if options.report and done:
        page.write(options.report, files.failures + left_out)
        log.info("Wrote %s.", options.report)
    return exit_status(done=done, failed=failed + len(files.failures))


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


def _prepared(scorers: list["Scorer"], options: argparse.Namespace, pair: "Pair") -> "Prepared":
    from jiqa.scoring.scorer import prepare
    from jiqa.support.machine import release_memory

    size = (0, 0) if isinstance(pair.image, InputError) else pair.image.size

    def with_memory_released() -> Iterator["Scorer"]:
        for scorer in scorers:
            if math.prod(size) > _HUGE_PIXELS:
                release_memory()
            yield scorer

    prepared = prepare(with_memory_released(), pair)
    if options.report and not isinstance(prepared.inputs[0], InputError):
        prepared = prepared._replace(pictures=_pictures(scorers[0], pair))
    return prepared._replace(pair=pair if options.map else None)


def _pictures(scorer: "Scorer", pair: "Pair") -> "Pictures":
    from jiqa.evaluation.culling import pictures_of

    assert not isinstance(pair.image, InputError)
    return pictures_of(scorer._reading.shown(pair.image))


def _log_heading(options: argparse.Namespace, scorers: list["Scorer"]) -> None:
    if options.format != "table":
        return
    log_scoring_devices(options.precision)
    for scorer in scorers:
        log.info("%s: %s", scorer.name, describe_scale(scorer.score_range, scorer.higher_is_better))
