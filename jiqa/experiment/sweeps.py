"""A grid of runs under one work directory. Each is an ordinary run, in a folder that is named for its values."""

import itertools
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jiqa.errors import InputError
from jiqa.experiment.config_files import config_name, load_config
from jiqa.experiment.job import Job, plan_job
from jiqa.experiment.workdir import SHARED_STAGES, default_sweep_workdir
from jiqa.files import folder_name, lock_in, write_json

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

    def record(self) -> None:
        """Add these runs to any that the directory has."""
        if (self.workdir / "config.json").exists():
            raise InputError(f"{self.workdir} holds a single run, or a config.json of yours. Choose another --workdir.")
        with lock_in(self.workdir, "sweep"):
            earlier = {name: folder.name for name, folder in runs_of(self.workdir).items() if folder.exists()}
            own = {name: job.workdir.name for name, job in self.jobs.items()}
            write_json(self.workdir / _RECORD, {"format_version": _VERSION, "runs": own | earlier})


def runs_of(workdir: Path) -> dict[str, Path]:
    """A sweep's runs, by their values. Empty if the directory is not a sweep's."""
    record = workdir / _RECORD
    if not record.exists():
        return {}
    try:
        stored = json.loads(record.read_bytes())
        if stored["format_version"] <= _VERSION:
            return {name: workdir / Path(folder).name for name, folder in stored["runs"].items()}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{record} is damaged, or not of a jiqa sweep. Move it, and run the sweep again.") from error
    raise InputError(f"{record} has a newer format than this jiqa reads. Upgrade jiqa.")
