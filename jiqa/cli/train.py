"""Train and test a model from a config. The same command again resumes."""

import argparse
import logging
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

from jiqa.cli.output import correlations
from jiqa.errors import InputError

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, metavar="FILE[:PRESET]", help="a config file, or a shipped name")
    parser.add_argument("--workdir", type=Path, metavar="DIR", help="default: a folder of its own under runs/")
    parser.add_argument("--repeat", type=int, metavar="K", help="run only this repeat, from 0, as one job of an array")
    parser.add_argument("--profile", action="store_true", help="record a few steps of each stage with JAX's profiler")
    parser.add_argument("--distributed", action="store_true", help="join the other hosts of a Slurm job or a TPU pod")
    parser.add_argument("--deterministic", action="store_true", help="on a GPU, give the same weights in every run")
    parser.epilog = "--config.KEY=VALUE sets any key, as in --config.data=ratings.csv or --config.budget=0.1."


def run(options: argparse.Namespace) -> int:
    from jiqa.cli.process import keep_compilations, make_deterministic, reuse_memory, silence_abandoned_writes
    from jiqa.engine import hosts
    from jiqa.experiment.config_files import describe_run, find_config, load_config
    from jiqa.experiment.workdir import default_workdir

    reuse_memory()
    silence_abandoned_writes()
    if options.deterministic:
        make_deterministic()
    overrides = _overrides(options.overrides)
    config = load_config(options.config, overrides)
    path, preset = find_config(options.config)
    workdir = options.workdir or default_workdir("-".join(filter(None, [path.stem, preset])), config)
    about = describe_run(config, options.config, overrides)
    hosts.join(detect=options.distributed)
    keep_compilations()
    if not hosts.is_writer():
        logging.getLogger("jiqa").setLevel(logging.WARNING)
    if about:
        log.info("%s", about)
    log.info("Work directory: %s", workdir)

    from jiqa.cli.signals import stopping_on_signals
    from jiqa.engine.stopping import Stopped
    from jiqa.experiment.run import run_experiment

    try:
        with stopping_on_signals() as requests:  # after joining, where JAX takes SIGTERM for itself
            results = run_experiment(
                config, workdir, about=about, repeat=options.repeat, profile=options.profile, stop_requests=requests
            )
    except Stopped as stop:
        return stop.status
    if hosts.is_writer():
        _print_results(results)
        _print_next_steps(workdir, options.repeat)
    return 0


def _print_results(results: dict[str, Any]) -> None:
    for stage, row in results["stages"].items():
        _print_validation(stage, row)
    for name, pooled in {"the held-out scenes": results, **results["test_on"]}.items():
        if repeats := pooled["repeats"]:
            median = f", median of {len(repeats)} repeats" if len(repeats) > 1 else ""
            print(f"Test on {name} ({pooled['n']} images{median}): {correlations(pooled)}")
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


def _overrides(arguments: list[str]) -> dict[str, str]:
    overrides = {}
    remaining = iter(arguments)
    for argument in remaining:
        key, equals, value = argument.removeprefix("--config.").partition("=")
        if argument.startswith("--config.") and not equals:
            value = next(remaining, "--")
        if not argument.startswith("--config.") or (value.startswith("--") and not equals):
            raise InputError(f"'{argument}' is not understood. Set a key as --config.KEY=VALUE.")
        overrides[key] = value
    return overrides


def _print_validation(stage: str, row: dict[str, Any]) -> None:
    """The method's first validation figure, with any parts of it, which are logged as NAME/PART."""
    from jiqa.engine.logs import INITIAL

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
