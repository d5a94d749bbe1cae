"""Train and test a model from a config. The same command again resumes."""

import argparse
import logging
import math
import shlex
import shutil
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jiqa.cli.training_process import add_training_arguments, best_cpu_device_count, parse_overrides, training_process
from jiqa.support.errors import printable

if TYPE_CHECKING:
    from jiqa.experiment.job import Job

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, metavar="FILE[:PRESET]", help="a config file, or a shipped name")
    parser.add_argument(
        "--workdir", type=Path, metavar="DIR", help="where the run is kept (default: under runs/, named for its config)"
    )
    parser.add_argument("--repeat", type=int, metavar="K", help="run only this repeat, from 0, as one job of an array")
    parser.add_argument(
        "--sweep", action="append", default=[], metavar="KEY=A,B", help="a run for each value; repeat it for a grid"
    )
    parser.add_argument("--profile", action="store_true", help="record a few steps of each stage with JAX's profiler")
    add_training_arguments(parser)
    parser.epilog = "--config.KEY=VALUE sets any key, as in --config.data=ratings.csv or --config.budget=0.1."


def run(options: argparse.Namespace) -> int:
    with training_process(options):
        overrides = parse_overrides(options.overrides)
        return _run_sweep(options, overrides) if options.sweep else _run_one(options, overrides)


def _run_one(options: argparse.Namespace, overrides: Mapping[str, str]) -> int:
    from jiqa.experiment.job import plan_job
    from jiqa.support import hosts

    job = plan_job(options.config, overrides, options.workdir)
    _divide_cpu([job], options.repeat)
    job.announce()
    results = job.run(options.repeat, options.profile).results
    with hosts.parting():
        if hosts.is_writer():
            _print_results(job, results)
            _print_next_steps(job.workdir, options.repeat)
    return 0


def _run_sweep(options: argparse.Namespace, overrides: Mapping[str, str]) -> int:
    from jiqa.experiment.sweeps import Sweep, parse_axes
    from jiqa.support import hosts

    sweep = Sweep(options.config, overrides, parse_axes(options.sweep), options.workdir)
    _divide_cpu(sweep.jobs.values(), options.repeat)
    finished = sweep.run(options.repeat, options.profile)
    with hosts.parting():
        if finished and hosts.is_writer():
            results = finished[0].results
            _print_sweep(sweep.workdir, bool(results["repeats"] or results["test_on"]), options.repeat)
    return 0 if len(finished) == len(sweep.jobs) else 1


def _divide_cpu(jobs: Iterable["Job"], repeat: int | None) -> None:
    from jiqa.cli.process import divide_cpu

    if repeat is None:
        divide_cpu(math.gcd(*(best_cpu_device_count(job.config) for job in jobs)))


def _print_sweep(workdir: Path, has_tests: bool, repeat: int | None) -> None:
    from jiqa.experiment.table import table

    if repeat is not None:
        print(f"Repeat {repeat} of each run is done. The same command without --repeat runs the rest, and pools them.")
    elif has_tests:
        print(table([workdir]))
        print(f"As LaTeX or CSV:\n  {_command()} table {shlex.quote(str(workdir))} --format latex")
    else:
        print(f"The runs are in {workdir}.")


def _print_results(job: "Job", results: dict[str, Any]) -> None:
    from jiqa.evaluation import wording
    from jiqa.experiment.results import held_out_title

    for stage, row in results["stages"].items():
        _print_validation(stage, row)
    for name, pooled in {f"the {held_out_title(job.config.settings)}": results, **results["test_on"]}.items():
        if repeats := pooled["repeats"]:
            facts = filter(None, [f"{pooled['n']} {wording.unit_of(pooled)}", wording.statistic_of(pooled)])
            print(f"Test on {name} ({', '.join(facts)}): {wording.pooled_line(pooled)}")
            groups = wording.groups_of(pooled)
            for group, own in groups.items() if len(groups) > 1 else ():
                print(f"  {printable(group):{max(map(len, groups))}}  {wording.pooled_line(own)}")
            for note in dict.fromkeys(note for repeat in repeats for note in repeat["notes"]):
                log.warning("%s", note)


def _print_next_steps(workdir: Path, repeat: int | None) -> None:
    from jiqa.experiment.workdir import model_folder

    if repeat is None:
        print(f"Results: {workdir / 'results.json'}, and as a page: {workdir / 'report.html'}")
    else:
        print(f"Repeat {repeat} is done. The same command without --repeat runs any that are left, and pools them all.")
    model = shlex.quote(str(model_folder(workdir, repeat or 0)))
    print(f"Score an image with:\n  {_command()} score photo.jpg --model {model}")


def _print_validation(stage: str, row: dict[str, Any]) -> None:
    """The method's first validation figure, with any parts of it, which are logged as NAME/PART."""
    from jiqa.training.logs import INITIAL

    def shown(key: str) -> str:
        return "none" if row[key] is None else f"{row[key]:.3f}"

    for name in [key.removeprefix(INITIAL) for key in row if key.startswith(INITIAL)][:1]:
        parts = ", ".join(f"{key.partition('/')[2]} {shown(key)}" for key in row if key.startswith(f"{name}/"))
        label = name.replace("_", " ") if "_" in name else name.upper()
        line = f"{stage}: validation {label} {shown(name)}, from {shown(INITIAL + name)} before this stage"
        print(f"{line} ({parts})" if parts else line)


def _command() -> str:
    """How to call this installation, whose environment may not be active."""
    script = Path(sys.executable).with_name("jiqa")
    if shutil.which("jiqa") == str(script):
        return "jiqa"
    if not script.exists():
        return f"{shlex.quote(sys.executable)} -m jiqa"
    return shlex.quote(f"./{script.relative_to(Path.cwd())}" if script.is_relative_to(Path.cwd()) else str(script))
