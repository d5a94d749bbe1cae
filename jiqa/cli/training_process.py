"""What the commands that train have in common: their flags, their overrides, and how they set up the process."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from jiqa.support.errors import InputError
from jiqa.support.machine import core_count, memory_bytes

if TYPE_CHECKING:
    from jiqa.experiment.config import Config

_MEMORY_FOR_A_CPU_DEVICE = 2**31


def add_training_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--distributed", action="store_true", help="join the other hosts of a Slurm job or a TPU pod")
    parser.add_argument("--deterministic", action="store_true", help="on a GPU, give the same weights in every run")
    parser.add_argument("--cuda-graphs", action="store_true", help="on a GPU, take convolutions into CUDA graphs too")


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
def training_process(options: argparse.Namespace) -> Iterator[None]:
    import jax

    from jiqa.cli.process import (
        follow_cpu_quota,
        keep_compilations,
        make_deterministic,
        reuse_memory,
        silence_abandoned_writes,
        use_cuda_graphs,
    )
    from jiqa.cli.signals import stopping_on_signals
    from jiqa.support import hosts

    follow_cpu_quota()
    reuse_memory()
    silence_abandoned_writes()
    if options.deterministic:
        make_deterministic()
    if options.cuda_graphs:
        use_cuda_graphs()
    hosts.join(detect=options.distributed)
    keep_compilations()
    if jax.distributed.is_initialized() and not hosts.is_writer():  # asking would start a lone host's devices
        logging.getLogger("jiqa").setLevel(logging.WARNING)
    with stopping_on_signals():  # after joining, where JAX takes SIGTERM for itself
        yield


def best_cpu_device_count(config: "Config") -> int:
    """How many devices to make of a CPU. Small repeats are faster side by side than with all cores on each in turn.

    The count divides the repeats, so that none is left over to divide its batch. Only DIQaM's steps are known to
    take under a gigabyte, and to keep the cores waiting for each other.
    """
    from jiqa.methods.diqam import PatchRegression
    from jiqa.support.devices import CPU_PROFILE  # asking for the profile at hand would start JAX
    from jiqa.support.integers import largest_divisor

    settings = config.settings
    methods = [config.sections[name].method for name in settings.stages]
    most_patches = CPU_PROFILE.small_step_pixels // settings.network.crop**2
    if not all(isinstance(method, PatchRegression) and method.patches_per_step <= most_patches for method in methods):
        return 1
    most = min(settings.parallel_repeats or settings.repeats, core_count(), memory_bytes() // _MEMORY_FOR_A_CPU_DEVICE)
    return largest_divisor(settings.repeats, most)
