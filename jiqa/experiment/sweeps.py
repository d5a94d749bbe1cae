"""A grid of runs under one work directory. Each is an ordinary run, in a folder that is named for its values."""

import itertools
import json
import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jiqa.experiment.config import Config
from jiqa.experiment.config_files import config_name, load_config
from jiqa.experiment.data import read_data
from jiqa.experiment.job import Job, Run, plan_job
from jiqa.experiment.workdir import SHARED_STAGES, code_digests, default_sweep_workdir, differences
from jiqa.support import hosts
from jiqa.support.errors import Diverged, InputError, listing, printable
from jiqa.support.files import folder_name, lock_in, write_json

log = logging.getLogger(__name__)
_RECORD = "sweep.json"
_VERSION = 1
_MOST_RUNS = 10_000
_VALUE = re.compile(r"(?:^|,)((?:\[[^\]]*\]|\([^)]*\)|[^,])*)")  # a list keeps its commas within brackets


def parse_axes(spellings: Sequence[str]) -> dict[str, list[str]]:
    """From `KEY=A,B,...`."""
    axes: dict[str, list[str]] = {}
    for spelling in spellings:
        key, equals, text = spelling.removeprefix("config.").partition("=")
        if not (key and equals) or key in axes:
            raise InputError(f"--sweep {spelling}: write each key once, with its values, as in --sweep seed=0,1,2.")
        axes[key] = list(dict.fromkeys(value.strip() for value in _VALUE.findall(text)))
    if (count := math.prod(map(len, axes.values()))) > _MOST_RUNS:
        raise InputError(f"This sweep has {count:,} runs, and the limit is {_MOST_RUNS:,}. Take fewer values.")
    return axes


class Sweep:
    """Every run's config is checked before the first one starts."""

    def __init__(
        self, source: str, overrides: Mapping[str, Any], axes: Mapping[str, Sequence[str]], workdir: Path | None
    ) -> None:
        for key in axes.keys() & overrides.keys():
            raise InputError(f"config.{key} is both set and swept. Leave one out.")
        self._source = source
        self._overrides = overrides
        jobs = {}
        for values in itertools.product(*axes.values()):
            point = dict(zip(axes, values, strict=True))
            name = " ".join(f"{key}={value}" for key, value in point.items())
            jobs[name] = plan_job(source, {**overrides, **point}, Path(folder_name(name)))
        configs = {job.workdir.name: job.config for job in jobs.values()}
        self.workdir = workdir or default_sweep_workdir(config_name(source), load_config(source, overrides), configs)
        self.jobs: dict[str, Job] = {
            name: replace(job, workdir=self.workdir / job.workdir, shared=self.workdir / SHARED_STAGES)
            for name, job in jobs.items()
        }

    def run(self, repeat: int | None, profile: bool) -> list[Run]:
        """Those that have finished. One that diverges is marked, and the others go on."""
        with hosts.failing_together():
            if hosts.is_writer():
                self._record()
        finished = []
        for name, job in self.jobs.items():
            job.announce()
            try:
                finished.append(job.run(repeat, profile))
            except Diverged as error:
                log.error("jiqa: %s: %s", printable(name), error)
                if hosts.is_writer():
                    self._mark_diverged(name)
        return finished

    def _record(self) -> None:
        """Add these runs to any that the directory has."""
        if (self.workdir / "config.json").exists():
            raise InputError(f"{self.workdir} holds a single run, or a config.json of yours. Choose another --workdir.")
        with lock_in(self.workdir, "sweep"):
            earlier = {name: folder for name, folder in runs_of(self.workdir).items() if folder.exists()}
            self._require_comparable({name: own for name, own in earlier.items() if (own / "config.json").exists()})
            runs = {name: job.workdir for name, job in self.jobs.items()} | earlier
            _write(self.workdir, _SweepRecord(runs, diverged_runs(self.workdir) - self.jobs.keys()))

    def _mark_diverged(self, name: str) -> None:
        with lock_in(self.workdir, "sweep"):
            record = _read(self.workdir)
            _write(self.workdir, record._replace(diverged=record.diverged | {name}))

    def _require_comparable(self, earlier: Mapping[str, Path]) -> None:
        """A table tells a sweep's runs apart by their values alone, so they may differ in nothing else."""
        is_content_checked = next(iter(self.jobs)) in earlier  # as that run resumes, before any other starts
        for name, folder in earlier.items():
            point = dict(setting.split("=", 1) for setting in re.split(r" (?=[\w.]+=)", name))
            found = [f"config.{key} was swept, and is now set" for key in point if key in self._overrides]
            config = load_config(self._source, {**self._overrides, **point})
            found += differences(folder, config, {"code": code_digests(config)})
            if not (
                found
                or is_content_checked
                or any(key.endswith(("data", "sources", "init", "weights")) for key in point)
            ):
                found = differences(folder, config, _content_digests(config))
                is_content_checked = True
            if found:
                raise InputError(
                    f"{self.workdir} holds a sweep that differs in more than its swept keys, as its run '{name}' "
                    f"shows. Choose another --workdir.{listing(found)}"
                )


def _content_digests(config: Config) -> dict[str, Any]:
    from jiqa.experiment.run import stages_to_run  # slow to import, and a table does without them
    from jiqa.experiment.start import read_start

    settings, stages = config.settings, stages_to_run(config)
    return {"inputs": read_data(settings, stages).digests(), "start": read_start(settings, stages).digests}


class _SweepRecord(NamedTuple):
    runs: dict[str, Path]
    diverged: set[str]


def runs_of(workdir: Path) -> dict[str, Path]:
    """A sweep's runs, by their values. Empty if the directory is not a sweep's."""
    return _read(workdir).runs


def diverged_runs(workdir: Path) -> set[str]:
    return _read(workdir).diverged


def _write(workdir: Path, record: _SweepRecord) -> None:
    runs = {name: folder.name for name, folder in record.runs.items()}
    write_json(workdir / _RECORD, {"format_version": _VERSION, "runs": runs, "diverged": sorted(record.diverged)})


def _read(workdir: Path) -> _SweepRecord:
    file = workdir / _RECORD
    if not file.exists():
        return _SweepRecord({}, set())
    try:
        stored = json.loads(file.read_bytes())
        if stored["format_version"] <= _VERSION:
            runs = {name: workdir / Path(folder).name for name, folder in stored["runs"].items()}
            return _SweepRecord(runs, set(stored.get("diverged", ())))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{file} is damaged, or not of a jiqa sweep. Move it, and run the sweep again.") from error
    raise InputError(f"{file} has a newer format than this jiqa reads. Upgrade jiqa.")
