"""A paper's figures. Each is some panels, and a panel or a line of it may lack its run."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jiqa.datasets.opening import open_sources, short_name
from jiqa.distortions import RECIPES
from jiqa.evaluation import charts
from jiqa.evaluation.agreement import overall
from jiqa.experiment.config import Config
from jiqa.experiment.run import stages_to_run
from jiqa.experiment.stored_tests import reopened
from jiqa.experiment.workdir import held_out_sources
from jiqa.images.loading import load_image
from jiqa.images.policy import centre
from jiqa.reproduction.cells import Cell, Item, or_reason
from jiqa.reproduction.databases import Empty
from jiqa.reproduction.lab import Lab, Recipe
from jiqa.scoring.loading import load
from jiqa.training.logs import INITIAL, read_metrics
from jiqa.training.stage import Stage

Panel = TypeVar("Panel")
_MOST_SOURCES = 200  # in a histogram
_SOURCE_SIDE = 512


@dataclass(frozen=True, kw_only=True)
class Figure(Item, Generic[Panel]):
    panels: Mapping[str, Panel]

    def draw(self, lab: Lab, panel: Panel) -> dict[str, Any]:
        """Its "picture", and any "gaps" in it."""
        raise NotImplementedError

    def fill(self, lab: Lab) -> dict[str, Any]:
        return {"panels": {title: or_reason(self.draw, lab, panel) for title, panel in self.panels.items()}}


def _lines(lines: Mapping[str, Any], points_of: Callable[[Any], Any], **axes: Any) -> dict[str, Any]:
    found = {label: or_reason(lambda line: {"points": points_of(line)}, line) for label, line in lines.items()}
    gaps = {label: line["empty"] for label, line in found.items() if "empty" in line}
    if len(gaps) == len(lines):
        raise Empty(" ".join(dict.fromkeys(gaps.values())))
    points = {label: line["points"] for label, line in found.items() if "points" in line}
    return {"picture": charts.lines(points, **axes), "points": points, "gaps": gaps}


class Logged(NamedTuple):
    """A figure of a run's log, as the mean over its repeats."""

    recipe: Recipe
    name: str
    database: str = ""  # of a tracked test on `test_on`


@dataclass(frozen=True, kw_only=True)
class Curves(Figure[Mapping[str, Logged]]):
    y: str
    by_epoch: bool = False  # where the figure is logged at each epoch's end

    def recipes(self) -> Iterator[Recipe]:
        return (line.recipe for lines in self.panels.values() for line in lines.values())

    def draw(self, lab: Lab, panel: Mapping[str, Logged]) -> dict[str, Any]:
        return _lines(panel, lambda line: self._points(lab, line), x="epoch" if self.by_epoch else "step", y=self.y)

    def _points(self, lab: Lab, line: Logged) -> list[tuple[float, float]]:
        name = f"{line.name}/{short_name(lab.test_name(line.recipe, line.database))}" if line.database else line.name
        by_repeat: dict[int, list[tuple[int, float | None]]] = {}
        for row in read_metrics(lab.workdir(line.recipe)):
            for step, key in ((0, INITIAL + name), (row["step"], name)):
                if key in row:
                    by_repeat.setdefault(row["repeat"], []).append((step, row[key]))
        last_epoch = _epochs(lab.job(line.recipe).config)  # which a budget can leave unfinished
        points = []
        # Repeats may differ a little in length, and so pair up by their count of rows.
        for count, rows in enumerate(zip(*by_repeat.values(), strict=False), start=1):
            step, value = np.array(rows, float).mean(axis=0).tolist()
            if np.isfinite(value):
                points.append((min(count, last_epoch) if self.by_epoch else step, value))
        if not points:
            raise Empty(f"Its run has logged no {line.name}.")
        return points


def _epochs(config: Config) -> float:
    """The last stage's length. One that is set in steps has no known length in epochs."""
    *_, stage = stages_to_run(config).values()
    if isinstance(stage, Stage) and stage.steps is None and stage.epochs:
        return stage.epochs
    return math.inf


@dataclass(frozen=True, kw_only=True)
class Series(Figure[Mapping[str, Mapping[float, Cell]]]):
    """SROCC against one setting."""

    x: str
    is_logarithmic: bool = False

    def recipes(self) -> Iterator[Recipe]:
        return (cell.recipe for lines in self.panels.values() for line in lines.values() for cell in line.values())

    def draw(self, lab: Lab, panel: Mapping[str, Mapping[float, Cell]]) -> dict[str, Any]:
        gaps = {}

        def points(label: str) -> list[tuple[float, float]]:
            found = {x: or_reason(cell.results, lab) for x, cell in panel[label].items()}
            missing = {f"{label} at {x:g}": results["empty"] for x, results in found.items() if "empty" in results}
            if len(missing) == len(found):
                raise Empty(next(iter(missing.values())))
            gaps.update(missing)
            return [(x, results["pooled"]["srocc"]) for x, results in found.items() if "empty" not in results]

        shown = _lines(
            {label: label for label in panel}, points, x=self.x, y="SROCC", is_logarithmic=self.is_logarithmic
        )
        return shown | {"gaps": shown["gaps"] | gaps}


@dataclass(frozen=True, kw_only=True)
class Scatter(Figure[Cell]):
    """Ratings against predictions, on the first split."""

    def recipes(self) -> Iterator[Recipe]:
        return (cell.recipe for cell in self.panels.values())

    def draw(self, lab: Lab, panel: Cell) -> dict[str, Any]:
        first, *_ = panel.repeats(lab)
        if (figures := overall(first))["srocc"] is None:
            raise Empty(figures["notes"][0])
        return {"picture": charts.scatter(first, figures)}


@dataclass(frozen=True, kw_only=True)
class Histograms(Figure[Recipe]):
    """Histograms of a ranking network's scores for each level of JPEG, on held-out sources."""

    def recipes(self) -> Iterator[Recipe]:
        return iter(self.panels.values())

    def draw(self, lab: Lab, panel: Recipe) -> dict[str, Any]:
        workdir = lab.workdir(panel)
        unseen = set(held_out_sources(workdir)[:_MOST_SOURCES])
        sources = [e for e in open_sources(lab.job(panel).config.settings.sources).examples if e.name in unseen]
        if not sources:
            raise Empty("Its run has held no sources out.")
        pictures = [centre(load_image(source.image), _SOURCE_SIDE) for source in sources]
        scorer = load(workdir)
        [jpeg] = RECIPES["jpeg"]
        rng = np.random.default_rng(0)
        scores = {"undistorted": scorer(pictures)}
        for level, quality in enumerate(jpeg.strengths, start=1):
            scores[f"quality {quality}"] = scorer([jpeg(picture, rng, level) for picture in pictures])
        return {"picture": charts.histograms(scores)}


@dataclass(frozen=True, kw_only=True)
class Maps(Figure[Cell]):
    """A test image of middling rating, beside the first repeat's maps of it."""

    def recipes(self) -> Iterator[Recipe]:
        return (cell.recipe for cell in self.panels.values())

    def draw(self, lab: Lab, panel: Cell) -> dict[str, Any]:
        tested = sorted(panel.repeats(lab)[0].examples, key=lambda e: (e.score, e.name))
        name = tested[len(tested) // 2].name
        dataset = reopened(lab.workdir(panel.recipe), lab.test(panel.recipe))
        example = next(example for example in dataset.examples if example.name == name)
        quality, weight, *_ = load(lab.workdir(panel.recipe)).quality_map(example.image, example.reference)
        maps = {"quality": quality} | ({} if weight is None else {"weight": weight})
        return {"picture": charts.maps(load_image(example.image), maps), "caption": name}
