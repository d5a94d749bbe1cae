"""From a config's name and some overrides to a finished run: for `jiqa.fit` and the commands alike."""

import logging
import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from jiqa.datasets.dataset import Dataset
from jiqa.evaluation.wording import summary
from jiqa.experiment.config import Config
from jiqa.experiment.config_files import config_name, describe_run, flat_overrides, load_config
from jiqa.experiment.in_memory import open_rated
from jiqa.experiment.workdir import default_workdir, model_folder
from jiqa.scoring.loading import load
from jiqa.scoring.scorer import Scorer
from jiqa.support.errors import InputError
from jiqa.support.progress import showing
from jiqa.training import stopping

log = logging.getLogger(__name__)


@dataclass(frozen=True, repr=False)
class Run:
    """A finished run. It can be used wherever its work directory can, as in `jiqa.table([run])`.

    Attributes:
        workdir: Where its models, logs and report are.
        results: The content of `results.json`.

    Examples:
        >>> run = jiqa.fit("pqr", data="ratings.csv", workdir="runs/a", overrides={"budget": 0.01})
        >>> (run.workdir / "report.html").exists()
        True
    """

    workdir: Path
    results: dict[str, Any]
    _repeat: int = 0
    _data: Dataset | None = field(default=None, compare=False)  # where it was given in memory

    @cached_property
    def scorer(self) -> Scorer:
        """The model of the first repeat; or if only one repeat was run, of that one."""
        return load(model_folder(self.workdir, self._repeat))

    def __fspath__(self) -> str:
        return str(self.workdir)

    def __repr__(self) -> str:
        figures = f": {summary(self.results)}" if self.results.get("repeats") else ""
        return f"<jiqa.Run {self.workdir}{figures}>"


@dataclass(frozen=True)
class Job:
    """A run that is yet to be done, or resumed."""

    config: Config
    workdir: Path
    about: str
    data: Dataset | None = None  # in memory
    shared: Path | None = None  # where related runs keep their finished stages

    def announce(self) -> None:
        if self.about:
            log.info("%s", self.about)
        log.info("Work directory: %s", self.workdir)

    def run(self, repeat: int | None = None, profile: bool = False) -> Run:
        from jiqa.experiment.run import run_experiment  # slow to import, and a table or a dry run does without it

        results = run_experiment(
            self.config,
            self.workdir,
            about=self.about,
            data=self.data,
            shared=self.shared,
            repeat=repeat,
            profile=profile,
        )
        return Run(self.workdir, results, repeat or 0, self.data)


def plan_job(source: Any, overrides: Mapping[str, Any], workdir: Path | None, data: Dataset | None = None) -> Job:
    config = load_config(source, overrides)
    workdir = workdir or default_workdir(config_name(source), config)
    return Job(config, workdir, describe_run(config, source, overrides), data)


def fit(
    config: Any,
    data: Any = None,
    workdir: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    repeat: int | None = None,
    progress: bool = True,
) -> Run:
    """Train and test, as `jiqa train` does. The same call again resumes, and an interrupt saves the steps so far.

    Args:
        config: `NAME[:PRESET]`, `FILE.py[:PRESET]`, a dict or a `ConfigDict`.
        data: Ratings or pairs: a table's path, a database, a pandas frame, or records. In the last two, an image is
            a path, bytes, a PIL image or an array.
        workdir: Where the run is kept. By default, a folder of its own under `runs/`.
        overrides: Values for any keys, dotted or nested: `{"budget": 0.1, "train.optimizer": {"rate": 1e-3}}`.
        repeat: Run only this repeat, from 0.
        progress: Show progress bars and the log, on stderr or in the notebook.

    Returns:
        The finished run, with its results and its scorer.

    Examples:
        >>> run = jiqa.fit("pqr", data="ratings.csv", workdir="runs/a", overrides={"budget": 0.01})
        >>> run.scorer.score_range
        (0.0, 100.0)
    """
    changes = flat_overrides(overrides or {})
    if data is not None and "data" in changes:
        raise InputError("The data is given twice, as `data` and among the overrides. Leave one out.")
    with showing(progress):
        in_memory = None
        if data is not None and not isinstance(data, str | os.PathLike):
            in_memory = open_rated(data, load_config(config, changes).settings.table)
        if data is not None:
            changes["data"] = in_memory.name if in_memory else os.fspath(data)
        job = plan_job(config, changes, None if workdir is None else Path(workdir).expanduser(), in_memory)
        with _saving_on_interrupt():
            return job.run(repeat)


@contextmanager
def _saving_on_interrupt() -> Iterator[None]:
    """Ctrl-C, or a notebook's stop button, waits for the steps under way to be saved. A second does not."""

    def interrupt(number: int, _: Any) -> None:
        if not stopping.request(number):
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
