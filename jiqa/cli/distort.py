"""Write images at every level of a recipe's distortions, with a table and contact sheets."""

import argparse
import logging
from pathlib import Path

from jiqa.cli.output import exit_status, progress_bar
from jiqa.scoring.sources import ImageFiles
from jiqa.support.errors import InputError, choices, printable

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", metavar="IMAGE", help="an image, or a folder to search")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="where to write the images")
    parser.add_argument(
        "--recipe",
        default="waterloo",
        help="waterloo (the default), waterloo_fine, blur_fine, jpeg, tid2013 or live_md",
    )
    parser.add_argument("--seed", type=int, default=0, help="the seed of the random distortions (default: 0)")


def run(options: argparse.Namespace) -> int:
    from jiqa.datasets.graded import TABLE, folder_names, require_free, write_graded, write_table
    from jiqa.distortions import RECIPES

    if options.recipe not in RECIPES:
        raise InputError(f"There is no recipe '{options.recipe}'. {choices(options.recipe, RECIPES)}")
    found = ImageFiles(options.paths)
    files, failed = [file for file, _ in found], len(found.failures)
    folders = [options.out / name for name in folder_names(files)]
    if clashes := {folder.resolve() for folder in folders} & {file.resolve().parent for file in files}:
        raise InputError(f"{min(clashes)} holds input images, which could be overwritten. Choose another --out.")
    require_free(options.out, folders, RECIPES[options.recipe])

    rows = []
    for file, folder in zip(progress_bar(files, len(files)), folders, strict=True):
        try:
            rows += write_graded(file, folder, RECIPES[options.recipe], options.seed % 2**32)
        except InputError as error:
            log.error("jiqa: %s", printable(str(error)))
            failed += 1
    if rows:
        write_table(options.out, rows)
        print(f"{len(rows):,} images, listed in {options.out / TABLE}; each folder has a contact_sheet.png")
    return exit_status(done=len(rows), failed=failed)
