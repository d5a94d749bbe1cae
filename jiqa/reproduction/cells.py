"""A paper's tables: where each of our figures comes from, and the paper's beside it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from jiqa.datasets.opening import short_name
from jiqa.evaluation.agreement import overall, paired_gap, pool
from jiqa.evaluation.predictions import Predictions
from jiqa.evaluation.wording import gap_text, statistic_of, with_spread
from jiqa.reproduction.databases import Empty
from jiqa.reproduction.lab import Lab, Recipe
from jiqa.support.errors import InputError
from jiqa.training.logs import read_metrics

Published: TypeAlias = tuple[float | None, ...]  # SROCC, and then PLCC
SHARED_TYPES = ("jpeg2000", "jpeg", "noise", "blur")


@dataclass(frozen=True, kw_only=True)
class Item:
    """A table or a figure."""

    title: str
    note: str = ""  # what the paper found, and how ours differs
    is_shortened: bool = False  # and so is made only when it is asked for

    def recipes(self) -> Iterator[Recipe]:
        raise NotImplementedError

    def fill(self, lab: Lab) -> dict[str, Any]:
        """What the page shows of it."""
        raise NotImplementedError


def or_reason(make: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """Turn an error into a reason to show, so that one metric or picture cannot lose the whole page."""
    try:
        return make(*arguments)
    except Empty as error:
        return {"empty": str(error)}
    except InputError as error:
        return {"empty": str(error), "failed": True}


@dataclass(frozen=True)
class Cell:
    """A run's agreement with people, pooled as its protocol says."""

    recipe: Recipe
    paper: Published = ()
    database: str = ""  # one of `test_on`, in place of the held-out scenes
    types: tuple[str, ...] = ()
    subset: str = ""  # one of the database's own
    metric: str = ""  # measured on the run's splits, in its place

    def repeats(self, lab: Lab) -> list[Predictions]:
        test = lab.test(self.recipe, self.database, self.metric)
        types = test.subsets.get(self.subset, ()) if self.subset else self.types
        parts = [repeat.of_distortions(types) if self.subset or types else repeat for repeat in test.repeats()]
        if not (parts := [repeat for repeat in parts if repeat.examples]):
            raise Empty(f"{short_name(test.data)} has no test images of {self.subset or ', '.join(types)}.")
        return parts

    def results(self, lab: Lab) -> dict[str, Any]:
        results = pool([overall(repeat) for repeat in self.repeats(lab)], lab.job(self.recipe).config.settings.pooling)
        if results["pooled"]["srocc"] is None:
            raise Empty(next((note for repeat in results["repeats"] for note in repeat["notes"]), "It has no SROCC."))
        return results

    def fill(self, lab: Lab) -> dict[str, Any]:
        results = self.results(lab)
        text = f"{with_spread(results, 'srocc')} / {with_spread(results, 'plcc')}"
        return {"text": text, "n": results["n"], "method": statistic_of(results), **results["pooled"]}


@dataclass(frozen=True)
class Fluctuation(Cell):
    """The standard deviation of the test SROCC that was tracked, over the second half of the steps."""

    def fill(self, lab: Lab) -> dict[str, Any]:
        key = f"test_srocc/{short_name(lab.test_name(self.recipe, self.database))}"
        values = [row[key] for row in read_metrics(lab.workdir(self.recipe)) if row["repeat"] == 0 and key in row]
        if not values or None in (later := values[len(values) // 2 :]):
            raise Empty("Its tracked tests have no SROCC.")
        return {"text": f"{np.std(later):.4f}", "method": f"over {len(later)} checkpoints", "std": float(np.std(later))}


@dataclass(frozen=True, kw_only=True)
class Table(Item):
    rows: Mapping[str, Mapping[str, Cell]]
    baselines: Mapping[str, str] = field(default_factory=dict)  # for a row, the one that it claims to lead

    def recipes(self) -> Iterator[Recipe]:
        return (cell.recipe for cells in self.rows.values() for cell in cells.values())

    def fill(self, lab: Lab) -> dict[str, Any]:
        rows = {row: {column: self._cell(lab, row, column) for column in cells} for row, cells in self.rows.items()}
        return {"columns": list(dict.fromkeys(column for cells in rows.values() for column in cells)), "rows": rows}

    def _cell(self, lab: Lab, row: str, column: str) -> dict[str, Any]:
        cell = self.rows[row][column]
        digits = 4 if isinstance(cell, Fluctuation) else 3
        paper = " / ".join("-" if value is None else f"{value:.{digits}f}" for value in cell.paper)
        shown = {"paper": paper, **or_reason(cell.fill, lab)}
        if "empty" not in shown and (baseline := self.rows.get(self.baselines.get(row, ""), {}).get(column)):
            shown["lead"] = or_reason(_lead, lab, cell, baseline, self.baselines[row]).get("text", "")
        return shown


def _lead(lab: Lab, cell: Cell, baseline: Cell, name: str) -> dict[str, Any]:
    gap = paired_gap(cell.repeats(lab), baseline.repeats(lab))
    return {"text": f"{gap_text(gap)} over {name}: {gap['verdict']}"} if gap else {}


def by_type(
    recipe: Recipe, types: tuple[str, ...], paper: Mapping[str, Published], database: str = ""
) -> dict[str, Cell]:
    """A row with a column for each type, and then for "all"."""
    columns = {**{name: (name,) for name in types}, "all": ()}
    return {name: Cell(recipe, paper.get(name, ()), database, own) for name, own in columns.items()}
