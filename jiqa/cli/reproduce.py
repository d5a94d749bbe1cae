"""Reproduce a paper's tables and figures, beside the published ones. The same command again resumes."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jiqa.cli.output import exit_status
from jiqa.cli.training_process import add_training_arguments, parse_overrides, training_process
from jiqa.reproduction.papers import PAPERS
from jiqa.support.errors import InputError, printable

if TYPE_CHECKING:
    from jiqa.reproduction.reproducing import Reproduction


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paper", metavar="PAPER", help=f"one of {', '.join(PAPERS)}")
    parser.add_argument("items", nargs="*", metavar="ITEM", help="such as table1, or cpu; default: all of the paper's")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write the page and the runs")
    parser.add_argument(
        "--data",
        action="append",
        default=[],
        metavar="NAME=PATH",
        help="a database's files, or NAME alone if it is prepared; default: all that are prepared",
    )
    parser.add_argument("--budget", type=float, default=1.0, metavar="B", help="a factor on every run's steps")
    parser.add_argument("--dry-run", action="store_true", help="list the runs, the missing data and the time")
    add_training_arguments(parser)
    parser.epilog = "--config.KEY=VALUE sets a key of every run that has it, as in --config.repeats=3."


def run(options: argparse.Namespace) -> int:
    if not 0 < options.budget < math.inf:
        raise InputError(f"--budget is {options.budget}. Give a factor above 0, such as 0.1.")
    with training_process(options):
        from jiqa.reproduction.databases import Databases
        from jiqa.reproduction.lab import Lab
        from jiqa.reproduction.reproducing import Reproduction, parts_of
        from jiqa.support import hosts

        lab = Lab(options.out, Databases(options.data), options.budget, parse_overrides(options.overrides))
        reproduction = Reproduction(options.paper, options.items, lab)
        if options.dry_run:
            _print_plan(reproduction)
            return 0
        reproduction.train()
        with hosts.parting():
            if not hosts.is_writer():  # the others may have no work directories to read
                return 0
            filled = reproduction.fill()
        reproduction.write(filled)
    for item in filled.values():
        _print_table(item)
    parts = list(parts_of(filled))
    done = sum("empty" not in part for part in parts)
    print(f"{done} of {len(parts)} cells and plots are filled: {reproduction.page}")
    return exit_status(done=done, failed=len(lab.failures) + sum("failed" in part for part in parts))


def _print_plan(reproduction: "Reproduction") -> None:
    import jax

    from jiqa.reproduction.estimate import SHARE_OF_PEAK, seconds_of
    from jiqa.support.devices import describe_devices

    print(f"Items: {', '.join(reproduction.items)}")
    jobs = reproduction.jobs()
    total = 0.0
    for (recipe, job), seconds in zip(jobs.items(), seconds_of(jobs.values()), strict=True):
        is_done = (job.workdir / "results.json").exists()
        total += 0 if is_done else seconds
        print(f"{'finished' if is_done else _duration(seconds):>10}  {recipe}")
    for reason, recipes in reproduction.lacking().items():
        print(f"{reason} Until then, {len(recipes)} run(s) are left out:")
        for recipe in recipes:
            print(f"{'':10}  {recipe}")
    for name in reproduction.missing_tests():
        print(f"Tests on {name} are left out. Add --data {name}=PATH.")
    print(
        f"{len(jobs)} run(s) can be made. Their training is roughly estimated at {_duration(total)} on "
        f"{describe_devices(jax.devices())}.\nThat is a count of operations, at {SHARE_OF_PEAK:.0%} of the speed of a "
        "matrix product. It has not been checked on a GPU or TPU, and leaves out decoding, compiling and tests. "
        "Expect several times as long, most of all for small networks on large accelerators."
    )


def _duration(seconds: float) -> str:
    for unit, length in {"days": 86_400, "hours": 3600, "min": 60}.items():
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"


def _print_table(item: dict[str, Any]) -> None:
    filled = [
        (row, column, cell)
        for row, cells in item.get("rows", {}).items()
        for column, cell in cells.items()
        if "text" in cell
    ]
    if filled:
        print(f"{item['title']} (SROCC / PLCC)")
    for row, column, cell in filled:
        remarks = list(filter(None, [cell["paper"] and f"paper: {cell['paper']}", cell.get("lead")]))
        print(printable(f"  {row}, {column}: {cell['text']}" + f" ({'; '.join(remarks)})" * bool(remarks)))
