"""Runs a config: checks its inputs, trains and tests each repeat, and pools the results."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jiqa.datasets.dataset import Dataset
from jiqa.experiment import workdir as workdirs
from jiqa.experiment.config import AnyStage, Config
from jiqa.experiment.data import RunData, data_key, read_data
from jiqa.experiment.results import Results
from jiqa.experiment.stages import Stages
from jiqa.experiment.start import check_networks, read_start, require_unseen
from jiqa.methods.fitted.fitter import FitStage
from jiqa.models.variables import Variables
from jiqa.support import hosts
from jiqa.support.devices import compute_dtype, describe_devices, device_mesh, lacks_bfloat16
from jiqa.support.errors import InputError
from jiqa.training.loop import RunOptions, TestDue, Trained, train_stage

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
            inputs = read_data(settings, stages, data)
            start = read_start(settings, stages)
            require_unseen(start, inputs, settings)
            numbers = _repeats_to_run(inputs, repeat)
            if hosts.is_writer():
                held.enter_context(workdirs.claim(workdir, config, inputs, repeat, start.digests))
        if not hosts.all_agree(workdirs.digest(config, inputs, repeat, start.digests)):
            raise InputError("The hosts differ in their config or data. Give each the same command and the same files.")
        _log_devices(settings.precision)

        results = Results(settings, stages, inputs, workdir)
        is_done = hosts.from_writer(np.array([hosts.is_writer() and results.recall(number) for number in numbers]))
        unfinished = [number for number, done in zip(numbers, is_done, strict=True) if not done]
        if len(unfinished) < len(numbers):
            log.info("Repeats that have finished already: %d of %d", len(numbers) - len(unfinished), len(numbers))
        if unfinished:
            options = RunOptions(workdir, device_mesh(), settings.feed, settings.parallel_repeats, profile)
            _run_stages(Stages(settings, stages, inputs, start), unfinished, options, shared, results)
        with hosts.failing_together():
            if hosts.is_writer() and repeat is None:
                results.write(about or settings.about)
        return results.pooled() if hosts.is_writer() else {}


def _run_stages(
    stages: Stages, numbers: Sequence[int], options: RunOptions, shared: Path | None, results: Results
) -> None:
    """Take these repeats through each stage in turn, and test each as soon as its last has ended."""
    variables = dict.fromkeys(numbers, stages.start.variables)
    summaries: dict[int, dict[str, Any]] = {number: {} for number in numbers}
    *_, last = stages.by_name
    for name, stage in stages.by_name.items():
        sharing = stages.repeats_sharing_weights(name, numbers)
        given = {number: variables[members[0]] for number, members in sharing.items()}
        if isinstance(stage, FitStage):
            ends: Any = (stages.fit(name, number, given[number], options.workdir) for number in given)
        else:
            ends = _train(stages, name, given, options, shared)
        with closing(ends):
            for end in ends:
                for number in sharing[end.number]:
                    summaries[number][name] = end.summary
                if name != last:
                    variables.update(dict.fromkeys(sharing[end.number], end.variables))
                    continue
                model = stages.model(name, end.number, end.variables)
                for number in sharing[end.number]:
                    results.add(number, model, summaries[number], stages.known_outputs(name, model))


def _train(
    stages: Stages, name: str, given: Mapping[int, Variables], options: RunOptions, shared: Path | None
) -> Iterator[Trained]:
    """Train a stage under its locks, unless a related run has left it in `shared`."""
    workdir = options.workdir
    written = list(given) if hosts.is_writer() else []
    copies = {number: stages.shared_stage(name, number, shared, workdir) for number in written if shared}
    repeats = [stages.repeat(name, number) for number in given]
    with ExitStack() as held:
        with hosts.failing_together():
            for number in written:
                held.enter_context(workdirs.stage_lock(workdir, name, number))
            for copy in copies.values():
                copy.take()
        events = train_stage(stages.network(name), stages.settings.network.crop, repeats, given, options)
        for event in held.enter_context(closing(events)):
            if isinstance(event, TestDue):
                event.log(stages.test_figures(name, event.number, event.variables))
                continue
            if event.number in copies:
                copies[event.number].offer()
            yield event


def _repeats_to_run(inputs: RunData, repeat: int | None) -> list[int]:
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
