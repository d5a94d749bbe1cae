"""Runs a config: checks its inputs, trains and tests each repeat, and pools the results."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jiqa.data.dataset import Dataset
from jiqa.devices import compute_dtype, describe_devices, device_mesh, lacks_bfloat16
from jiqa.errors import InputError
from jiqa.experiment import workdir as workdirs
from jiqa.experiment.config import AnyStage, Config
from jiqa.experiment.inputs import Inputs, data_key, read_inputs
from jiqa.experiment.results import Results
from jiqa.experiment.start import check_networks, read_start
from jiqa.experiment.training import Training
from jiqa.training import hosts
from jiqa.training.stopping import StopRequests
from jiqa.training.trainer import RunOptions

log = logging.getLogger(__name__)


def run_experiment(
    config: Config,
    workdir: Path,
    *,
    about: str = "",
    data: Dataset | None = None,
    shared: Path | None = None,
    repeat: int | None = None,
    profile: bool = False,
    stop_requests: StopRequests | None = None,
) -> dict[str, Any]:
    """Train, or resume, and return what results.json holds. On all hosts but the first, that is empty.

    With `repeat`, only that one runs, and its results are returned but not pooled on disk. `about` heads the report,
    in place of the config's. `data` is what the config names, where that is in memory. `shared` is a folder of finished
    stages, for related runs.
    """
    settings = config.settings
    with ExitStack() as held:
        with hosts.failing_together():
            stages = stages_to_run(config)
            check_networks(settings, stages)
            workdirs.require_free(workdir, config)
            inputs = read_inputs(settings, stages, data)
            start = read_start(settings, stages)
            numbers = _repeats_to_run(inputs, repeat)
            if hosts.is_writer():
                held.enter_context(workdirs.claim(workdir, config, inputs, repeat))
        if not hosts.all_agree(workdirs.digest(config, inputs, repeat)):
            raise InputError("The hosts differ in their config or data. Give each the same command and the same files.")
        _log_devices(settings.precision)

        results = Results(settings, stages, inputs, workdir)
        is_done = hosts.from_writer(np.array([hosts.is_writer() and results.recall(number) for number in numbers]))
        unfinished = [number for number, done in zip(numbers, is_done, strict=True) if not done]
        if len(unfinished) < len(numbers):
            log.info("Repeats that have finished already: %d of %d", len(numbers) - len(unfinished), len(numbers))
        if unfinished:
            options = RunOptions(workdir, device_mesh(), settings.feed, stop_requests or StopRequests(), profile)
            for finished in Training(settings, stages, inputs, start, options, shared).run(unfinished):
                results.add(finished)
        if not hosts.is_writer():
            return {}
        if repeat is None:
            results.write(about or settings.about)
        return results.pooled()


def _repeats_to_run(inputs: Inputs, repeat: int | None) -> list[int]:
    count = len(inputs.repeats)
    if repeat is None:
        return list(range(count))
    if not 0 <= repeat < count:
        raise InputError(f"--repeat {repeat}: this run has {count} repeat(s). Give a number from 0 to {count - 1}.")
    return [repeat]


def _log_devices(precision: str) -> None:
    dtype = jnp.dtype(compute_dtype(precision))
    log.info("Devices: %s. Precision: %s.", describe_devices(jax.devices()), dtype.name)
    if dtype == jnp.bfloat16 and lacks_bfloat16(jax.devices()[0]):
        log.warning("These GPUs have no bfloat16, so it will be slow. Use --config.precision=auto.")


def stages_to_run(config: Config) -> dict[str, AnyStage]:
    """Without human scores, the stages that need them are left out."""
    settings = config.settings
    stages = {name: config.sections[name].on_budget(settings.budget) for name in settings.stages}
    keys = {name: data_key(name, stage, settings) for name, stage in stages.items()}
    on_scores = [name for name in stages if keys[name] == "data"]
    on_sources = [name for name in stages if keys[name] == "sources"]
    if on_sources and not settings.sources:
        skip = f", or skip it with --config.stages={','.join(on_scores)}" if on_scores else ""
        raise InputError(f"Stage '{on_sources[0]}' needs undistorted photographs. Add --config.sources=FOLDER{skip}.")
    if settings.data:
        return stages
    if len(on_scores) == len(stages):
        raise InputError(f"Stage '{on_scores[0]}' needs human scores. Add --config.data=ratings.csv.")
    if on_scores:
        log.info("Leaving out %s: it needs human scores (--config.data=ratings.csv).", ", ".join(on_scores))
    return {name: stage for name, stage in stages.items() if name not in on_scores}
