"""What the commands that train have in common: their flags, their overrides, and how they set up the process."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from jiqa.errors import InputError

if TYPE_CHECKING:
    from jiqa.training.stopping import StopRequests


def add_training_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--distributed", action="store_true", help="join the other hosts of a Slurm job or a TPU pod")
    parser.add_argument("--deterministic", action="store_true", help="on a GPU, give the same weights in every run")


def parse_overrides(arguments: list[str]) -> dict[str, str]:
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


@contextmanager
def training_process(options: argparse.Namespace) -> Iterator["StopRequests"]:
    import jax

    from jiqa.cli.process import (
        follow_cpu_quota,
        keep_compilations,
        make_deterministic,
        reuse_memory,
        silence_abandoned_writes,
    )
    from jiqa.cli.signals import stopping_on_signals
    from jiqa.training import hosts

    follow_cpu_quota()
    reuse_memory()
    silence_abandoned_writes()
    if options.deterministic:
        make_deterministic()
    hosts.join(detect=options.distributed)
    keep_compilations()
    if jax.distributed.is_initialized() and not hosts.is_writer():  # asking would start a lone host's devices
        logging.getLogger("jiqa").setLevel(logging.WARNING)
    with stopping_on_signals() as requests:  # after joining, where JAX takes SIGTERM for itself
        yield requests
