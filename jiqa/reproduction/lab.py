"""The runs that a paper needs: their data, their work directories, and their results or the reason for none."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from flax.traverse_util import flatten_dict

from jiqa.evaluation.predictions import Predictions
from jiqa.experiment.config import Config
from jiqa.experiment.config_files import load_config
from jiqa.experiment.data import HELD_OUT
from jiqa.experiment.job import Job, plan_job
from jiqa.experiment.stored_tests import read_tests, reopened
from jiqa.experiment.table import on_test
from jiqa.experiment.testing import of_model
from jiqa.experiment.workdir import SHARED_STAGES, default_workdir
from jiqa.reproduction.databases import Databases, Empty, database_of
from jiqa.support import hosts
from jiqa.support.errors import InputError, choices
from jiqa.support.files import folder_name
from jiqa.training.stage import Stage

log = logging.getLogger(__name__)
_OF_SPLITS = ("seed", "repeats", "split", "pooling", "table")  # the overrides that a fitted baseline takes


@dataclass(frozen=True)
class Recipe:
    """A shipped preset, with some keys changed."""

    preset: str
    keys: tuple[tuple[str, Any], ...] = ()

    def but(self, changes: Mapping[str, Any] | None = None, **top_level: Any) -> "Recipe":
        return Recipe(self.preset, tuple(sorted({**dict(self.keys), **(changes or {}), **top_level}.items())))

    def __str__(self) -> str:
        def text(value: Any) -> str:
            return ",".join(value) if isinstance(value, tuple) else str(value).lower()

        return " ".join([self.preset, *(f"{key.rpartition('.')[2]}={text(value)}" for key, value in self.keys)])


class Lab:
    """`overrides` go to every run that has the key, unless its recipe sets it."""

    def __init__(self, out: Path, databases: Databases, budget: float, overrides: Mapping[str, str]) -> None:
        self.out = out
        self.databases = databases
        self.budget = budget
        self.overrides = overrides
        self.failures: dict[Path, str] = {}  # by work directory
        self._jobs: dict[Recipe, Job] = {}
        self._tests: dict[Path, dict[str, Predictions]] = {}
        self._measured: dict[tuple[Path, str, str], Predictions] = {}

    def check_overrides(self, recipes: Sequence[Recipe]) -> None:
        known = {key for preset in {recipe.preset for recipe in recipes} for key in _keys_of(load_config(preset, {}))}
        for key in self.overrides:
            if key.rpartition(".")[2] in {"data", "sources", "test_on", "budget"}:
                raise InputError(f"config.{key} cannot be set here. Use --data NAME=PATH, or --budget.")
            if key not in known:
                raise InputError(f"config.{key} is a key of none of these runs. {choices(key, sorted(known))}")

    def job(self, recipe: Recipe) -> Job:
        """Raises `Empty` if it lacks data."""
        if recipe not in self._jobs:
            keys = self._keys(recipe)
            config = load_config(recipe.preset, keys)
            job = plan_job(recipe.preset, keys | self._places(config), None)
            workdir = default_workdir(folder_name(recipe.preset.replace(":", "-")), job.config, self.out / "runs")
            self._jobs[recipe] = replace(job, workdir=workdir, shared=self.out / SHARED_STAGES)
        return self._jobs[recipe]

    def train(self, recipe: Recipe) -> None:
        """A run that fails leaves its cells empty, and the others go on."""
        job = self.job(recipe)
        try:
            with hosts.failing_together():
                self.databases.prepare(_spellings(job.config).values(), job.config.settings.test_on)
            job.run()
        except InputError as error:
            self.failures[job.workdir] = str(error)
            log.error("jiqa: %s: %s", recipe, error)

    def workdir(self, recipe: Recipe) -> Path:
        """The work directory of a finished run."""
        workdir = self.job(recipe).workdir
        if workdir in self.failures:
            raise Empty(f"Its run failed: {self.failures[workdir]}")
        return workdir

    def test(self, recipe: Recipe, database: str = "", metric: str = "") -> Predictions:
        """A run's test on its held-out scenes, or on another `database`; or a fixed `metric`'s on the same images."""
        name = self.test_name(recipe, database)
        workdir = self.workdir(recipe)
        if workdir not in self._tests:
            self._tests[workdir] = read_tests(workdir)
        if not (test := self._tests[workdir].get(name)):
            raise Empty("Its run has no test images.")
        if not metric:
            return test
        if (key := (workdir, name, metric)) not in self._measured:
            self._measured[key] = on_test(of_model(metric), reopened(workdir, test), test)
            for caution in self._measured[key].cautions:
                log.warning("%s: %s", metric, caution)
        return self._measured[key]

    def test_on(self, recipe: Recipe) -> tuple[str, ...]:
        """All that it would be tested on, whether they are here or not."""
        return load_config(recipe.preset, dict(recipe.keys)).settings.test_on

    def test_name(self, recipe: Recipe, database: str) -> str:
        if not database:
            return HELD_OUT
        [spelling] = (spelling for spelling in self.test_on(recipe) if database_of(spelling) == database)
        return self.databases.place(spelling)

    def _keys(self, recipe: Recipe) -> dict[str, Any]:
        own = {
            key: max(round(value * self.budget), 1) if key.endswith("validate_every") else value
            for key, value in recipe.keys
        }
        config = load_config(recipe.preset, own)
        trains = any(isinstance(stage, Stage) for stage in config.sections.values())
        known = {key for key in _keys_of(config) if trains or key.partition(".")[0] in _OF_SPLITS}
        given = {key: value for key, value in self.overrides.items() if key in known}
        return given | own | ({"budget": self.budget} if trains else {})

    def _places(self, config: Config) -> dict[str, Any]:
        """It is tested on those of `test_on` that are here."""
        spellings = _spellings(config)
        self.databases.require(spellings.values())
        places: dict[str, Any] = {key: self.databases.place(spelling) for key, spelling in spellings.items()}
        if test_on := config.settings.test_on:
            if not (found := [spelling for spelling in test_on if self.databases.has(spelling)]):
                raise Empty(
                    f"It is tested on {' or '.join(map(database_of, test_on))}. Name one with --data NAME=PATH."
                )
            places["test_on"] = list(map(self.databases.place, found))
        return places


def _keys_of(config: Config) -> list[str]:
    return list(flatten_dict(config.as_plain_values(), sep="."))


def _spellings(config: Config) -> dict[str, str]:
    """The names of the data that it learns from, by config key."""
    settings = config.settings
    stages = {name: config.sections[name] for name in settings.stages}
    spellings = {f"{name}.data": stage.data for name, stage in stages.items() if isinstance(stage, Stage)}
    spellings["data"] = settings.data
    if any(stage.method.learns_from != "data" for stage in stages.values()):
        spellings["sources"] = settings.sources
    return {key: spelling for key, spelling in spellings.items() if spelling}
