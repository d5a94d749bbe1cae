"""Runs what some of a paper's items need, and writes their page."""

import importlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from jiqa.evaluation.report import render
from jiqa.experiment.job import Job
from jiqa.reproduction.cells import Item
from jiqa.reproduction.databases import Empty, database_of
from jiqa.reproduction.lab import Lab, Recipe
from jiqa.reproduction.papers import PAPERS
from jiqa.support import outputs
from jiqa.support.errors import InputError, choices
from jiqa.support.files import write_json, write_whole

log = logging.getLogger(__name__)
_VERSION = 1


class Reproduction:
    def __init__(self, paper: str, names: Sequence[str], lab: Lab) -> None:
        if paper not in PAPERS:
            raise InputError(f"There is no paper '{paper}'. {choices(paper, PAPERS)}")
        known: Mapping[str, Item] = importlib.import_module(f"jiqa.reproduction.papers.{paper}").ITEMS
        for name in names:
            if name not in known:
                raise InputError(f"{paper} has no item '{name}'. Choose from: {', '.join(known)}.")
        self.items = {name: item for name, item in known.items() if name in names or not (names or item.is_shortened)}
        self.page = lab.out / f"{paper}.html"
        self._figures = lab.out / f"{paper}.json"
        self._paper = paper
        self._lab = lab
        self._recipes = list(dict.fromkeys(recipe for item in self.items.values() for recipe in item.recipes()))
        lab.check_overrides(self._recipes)
        outputs.require_free(self.page, outputs.REPORT, "--out")
        outputs.require_free(self._figures, outputs.REPRODUCTION, "--out")

    def jobs(self) -> dict[Recipe, Job]:
        """The jobs that can be run. Two recipes with the same config are one job."""
        by_workdir: dict[Path, tuple[Recipe, Job]] = {}
        for recipe in self._recipes:
            with suppress(Empty):
                job = self._lab.job(recipe)
                by_workdir.setdefault(job.workdir, (recipe, job))
        return dict(by_workdir.values())

    def lacking(self) -> dict[str, list[Recipe]]:
        """The jobs that cannot be run, by the data that they lack."""
        lacking: dict[str, list[Recipe]] = {}
        for recipe in self._recipes:
            try:
                self._lab.job(recipe)
            except Empty as reason:
                lacking.setdefault(str(reason), []).append(recipe)
        return lacking

    def missing_tests(self) -> list[str]:
        """The databases that some of the runs would also be tested on."""
        wanted = {spelling for recipe in self.jobs() for spelling in self._lab.test_on(recipe)}
        return sorted({database_of(spelling) for spelling in wanted if not self._lab.databases.has(spelling)})

    def train(self) -> None:
        if not (jobs := self.jobs()):
            raise InputError("None of these runs can be made." + "".join(f"\n  {reason}" for reason in self.lacking()))
        for number, (recipe, job) in enumerate(jobs.items(), start=1):
            log.info("Run %d of %d, in %s: %s", number, len(jobs), job.workdir, recipe)
            self._lab.train(recipe)

    def fill(self) -> dict[str, dict[str, Any]]:
        return {
            name: {"title": item.title, "note": item.note, **item.fill(self._lab)} for name, item in self.items.items()
        }

    def write(self, filled: dict[str, dict[str, Any]]) -> None:
        lab = self._lab
        runs = {str(recipe): job.workdir.name for recipe, job in self.jobs().items() if job.workdir not in lab.failures}
        reasons = list(dict.fromkeys(part["empty"] for part in parts_of(filled) if "empty" in part))
        facts = {"changes": self.changes(), "items": filled, "runs": runs}
        write_whole(self.page, render("paper.html", title=PAPERS[self._paper], reasons=reasons, **facts))
        write_json(self._figures, {"format_version": _VERSION, "paper": self._paper, **_without_pictures(facts)})

    def changes(self) -> list[str]:
        """Why these are not the paper's recipes."""
        lab = self._lab
        changes = [f"Every run has {lab.budget:g} times its recipe's steps."] if lab.budget != 1 else []
        if keys := ", ".join(f"{key}={value}" for key, value in lab.overrides.items()):
            changes.append(f"Wherever an item does not set them itself, the runs have {keys}.")
        return changes + [f"{Path(path).name} stands in for {name}." for name, path in lab.databases.stand_ins.items()]


def parts_of(filled: Mapping[str, dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Every cell and panel."""
    for item in filled.values():
        yield from (cell for row in item.get("rows", {}).values() for cell in row.values())
        yield from item.get("panels", {}).values()


def _without_pictures(values: Any) -> Any:
    if not isinstance(values, dict):
        return values
    return {key: _without_pictures(value) for key, value in values.items() if key != "picture"}
