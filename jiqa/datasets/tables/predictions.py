"""Reads another tool's scores: a table of `image` and `score`, or the output of `jiqa score --format csv`."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from jiqa.datasets.tables.cells import Grid, readings
from jiqa.datasets.tables.columns import SEVERAL_COLUMNS, Layout, find_layout
from jiqa.datasets.tables.header import find_header, key_of, spell
from jiqa.datasets.tables.locator import path_parts
from jiqa.datasets.tables.numbers import DECIMAL_MARKS, looks_numeric, read_numbers
from jiqa.datasets.tables.options import TableOptions, option
from jiqa.images.folders import has_image_suffix
from jiqa.support.errors import InputError, listing, printable

log = logging.getLogger(__name__)
_INFINITE = {"inf": math.inf, "infinity": math.inf, "-inf": -math.inf, "-infinity": -math.inf}
_PREDICTION = re.compile(r"y?pred(icted|ictions?)?(score|mos|quality)?")
_NO_SCORE = {"", "nan", "na", "n/a", "none", "null", "-"}


class ToolScores(NamedTuple):
    model: str  # empty if the table names none
    by_image: dict[str, float]  # by the data's own name for each image
    higher_is_better: bool | None  # None if the table does not say
    heading: str  # of the scores' column


class _Row(NamedTuple):
    number: int
    image: str
    model: str
    score: float


def read_predictions(path: Path, names: Sequence[str], options: TableOptions) -> list[ToolScores]:
    """For each model in the table, its scores of the images with these names."""
    if not path.is_file():
        raise InputError(f"{path}: no such table of scores. Check the path.")
    images = _Images(names)

    def count_found(attempt: tuple[Grid, Layout]) -> int:
        _, layout = attempt
        return sum(bool(images.named(row.cell(layout.columns["image"]))) for row in layout.rows)

    # Of several code pages, the right one is that under which the names fit.
    with _naming_options_after_a_colon(path):
        grid, layout = max(((grid, _layout(path, grid, options)) for grid in readings(path, options)), key=count_found)
        rows = _rows(path, grid, layout, options)
    log.info("%s: predictions are from %s.", path, printable(spell(layout.header, layout.scores)))
    by_model = defaultdict(list)
    for row in rows:
        by_model[row.model].append(row)
    heading = layout.header.cell(layout.scores[0]) if layout.header else ""
    matched = {model: _matched(path, own, images) for model, own in by_model.items()}
    return [ToolScores(model, scores, layout.higher_is_better, heading) for model, scores in matched.items()]


@contextmanager
def _naming_options_after_a_colon(path: Path) -> Iterator[None]:
    """The flags that a table's messages name are those of the ratings."""
    try:
        yield
    except InputError as error:
        message = str(error).replace(SEVERAL_COLUMNS, "")
        for name in TableOptions.__struct_fields__:
            message = message.replace(option(name), f"{path.name}:{name}=VALUE")
        raise InputError(message) from error


def _layout(path: Path, grid: Grid, options: TableOptions) -> Layout:
    """Such a table often has the ratings too, which must not be taken for the predictions."""
    header, _ = find_header(grid.rows, options)
    named = [cell for cell in header.cells if _PREDICTION.fullmatch(key_of(cell))] if header else []
    if len(named) == 1 and not options.score_column:
        options = replace(options, score_column=named[0])
    layout = find_layout(str(path), grid, options)
    if layout.is_pairs:
        raise InputError(f"{path} is a table of pairs. Scores need the columns 'image' and 'score'.")
    if header and not options.score_column and key_of(header.cell(layout.scores[0])) != "score":
        taken = {*layout.columns.values(), *layout.scores}
        if any(looks_numeric(cell) for i, cell in enumerate(layout.rows[0].cells) if i not in taken):
            raise InputError(
                f"{path}: {spell(header, layout.scores)} may be people's, and other columns hold numbers too. Name the "
                f"predictions' with {option('score_column')}."
            )
    return layout


def _rows(path: Path, grid: Grid, layout: Layout, options: TableOptions) -> list[_Row]:
    keys = [key_of(cell) for cell in layout.header.cells] if layout.header else []
    model = keys.index("model") if "model" in keys else None
    texts = [row.cell(layout.scores[0]) for row in layout.rows]
    numbers = read_numbers(texts, DECIMAL_MARKS[options.decimal], grid.delimiter)
    rows = []
    problems = []
    for row, text, number in zip(layout.rows, texts, numbers, strict=True):
        score = math.nan if text.casefold() in _NO_SCORE else _INFINITE.get(text.casefold(), number)
        if grid.delimiter and keys and len(row.cells) > len(keys):
            problems.append(f"row {row.number}: it has {len(row.cells)} cells, and the header has {len(keys)}")
        elif isinstance(score, str):
            problems.append(f"row {row.number}: {score}")
        else:
            rows.append(_Row(row.number, row.cell(layout.columns["image"]), row.cell(model), score))
    if problems:
        raise InputError(f"{path}: {len(problems):,} rows cannot be used. Correct or remove them.{listing(problems)}")
    return rows


def _matched(path: Path, rows: Sequence[_Row], images: "_Images") -> dict[str, float]:
    taken: dict[str, _Row] = {}
    problems = []
    others = 0
    for row in rows:
        fits = images.named(row.image)
        others += not fits
        if len(fits) > 1:
            problems.append(f"row {row.number}: '{row.image}' may be {fits[0]} or {fits[1]}")
        elif fits and not math.isnan(row.score) and (first := taken.setdefault(fits[0], row)).score != row.score:
            problems.append(f"rows {first.number} and {row.number} give different scores to {fits[0]}")
    if problems:
        raise InputError(f"{path} is ambiguous. Name each image once, with its folder.{listing(problems)}")
    if not taken and others < len(rows):
        raise InputError(f"{path} has no score in any of its rows for these images. Check what wrote it.")
    if not taken:
        raise InputError(
            f"{path} scores none of the images. It has '{rows[0].image}', where the data has names such as "
            f"'{images.example}'. Use those, or paths that end in them."
        )
    if others:
        log.info("%s: %d rows are of other images.", path, others)
    return {name: row.score for name, row in taken.items()}


class _Images:
    """A row means the image whose name its path ends in; or else the one whose name ends in its path."""

    def __init__(self, names: Sequence[str]) -> None:
        self.example = names[0]
        self._exact = set(names)
        self._whole: dict[str, list[str]] = defaultdict(list)
        self._endings: dict[str, list[str]] = defaultdict(list)
        for name in dict.fromkeys(names):
            endings = _endings(name)
            self._whole[endings[0]].append(name)
            for ending in endings:
                self._endings[ending].append(name)
                if has_image_suffix(ending):
                    self._endings[ending.rpartition(".")[0]].append(name)

    def named(self, written: str) -> list[str]:
        if written in self._exact:
            return [written]
        endings = _endings(written.removeprefix("'"))  # as a spreadsheet's text
        return next(filter(None, map(self._whole.get, endings)), None) or self._endings.get(endings[0], [])


def _endings(path: str) -> list[str]:
    """The longest first."""
    parts = [part for part in path_parts(path.replace("\\", "/")) if part != ".."]
    return ["/".join(parts[start:]) for start in range(len(parts))] or [""]
