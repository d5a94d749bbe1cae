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

from jiqa.datasets.tables.cells import Grid, Row, label_of, read_grid
from jiqa.datasets.tables.columns import SEVERAL_COLUMNS, TableLayout, find_layout
from jiqa.datasets.tables.header import find_header, key_of, spell
from jiqa.datasets.tables.numbers import looks_numeric
from jiqa.datasets.tables.options import TableOptions, option
from jiqa.datasets.tables.reader import advising_on_encoding, read_rows
from jiqa.images.path_index import PathIndex, PathKey, path_key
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


class _Score(NamedTuple):
    number: int  # of its row
    image: str
    score: float


def read_tool_scores(path: Path, names: Sequence[str], options: TableOptions) -> list[ToolScores]:
    """For each model in the table, its scores of the images with these names."""
    if not path.is_file():
        raise InputError(f"{path}: no such table of scores. Check the path.")
    with _naming_options_after_a_colon(path):
        grid = read_grid(path, options)
        with advising_on_encoding(grid):
            layout = _layout(path, grid, options)
            by_model = _scores_by_model(path, layout)
            log.info("%s: predictions are from %s.", path, printable(spell(layout.header, layout.scores)))
            images = _Images(names)
            if len(by_model) > 1 and "" in by_model and not any(images.named(row.image) for row in by_model[""]):
                log.info("%s: %d rows name neither a model nor one of the images.", path, len(by_model.pop("")))
            matched = {model: _matched(path, own, images) for model, own in by_model.items()}
    if grid.guessed_encoding:
        unmatched = [row.image for own in by_model.values() for row in own if not images.named(row.image)]
        if garbled := [name for name in unmatched if not name.isascii()]:
            advice = _with_options_after_a_colon(grid.encoding_advice, path)
            log.warning("%s: '%s' is none of the images.%s", path, printable(garbled[0]), advice)
    heading = layout.header.cell(layout.scores[0]) if layout.header else ""
    return [ToolScores(model, scores, layout.higher_is_better, heading) for model, scores in matched.items()]


@contextmanager
def _naming_options_after_a_colon(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(_with_options_after_a_colon(str(error), path)) from error


def _with_options_after_a_colon(message: str, path: Path) -> str:
    """The flags that a table's messages name are those of the ratings."""
    message = message.replace(SEVERAL_COLUMNS, "")
    for name in TableOptions.__struct_fields__:
        message = message.replace(option(name), f"{path.name}:{name}=VALUE")
    return message


def _layout(path: Path, grid: Grid, options: TableOptions) -> TableLayout:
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


def _scores_by_model(path: Path, layout: TableLayout) -> dict[str, list[_Score]]:
    keys = [key_of(cell) for cell in layout.header.cells] if layout.header else []
    model_column = keys.index("model") if "model" in keys else None

    def score_in(row: Row, numbers: list[float | str]) -> _Score:
        text = row.cell(layout.scores[0]).casefold()
        score = math.nan if text in _NO_SCORE else _INFINITE.get(text, numbers[0])
        if isinstance(score, str):
            raise ValueError(score)
        return _Score(row.number, row.cell(layout.columns["image"]), score)

    read = read_rows(layout, score_in)
    if read.problems:
        raise read.refusal(str(path))
    by_model = defaultdict(list)
    for row, score in zip(read.rows, read.values, strict=True):
        by_model[row.cell(model_column)].append(score)
    return _with_spellings_joined(by_model)


def _with_spellings_joined(by_model: dict[str, list[_Score]]) -> dict[str, list[_Score]]:
    """`PSNR` and `psnr` are one model, unless both score the same image."""
    joined: dict[str, list[_Score]] = {}
    first_spellings: dict[str, str] = {}
    for model, scores in by_model.items():
        first = first_spellings.setdefault(label_of(model), model)
        is_same = {score.image for score in joined.get(first, ())}.isdisjoint(score.image for score in scores)
        joined.setdefault(first if is_same else model, []).extend(scores)
    return joined


def _matched(path: Path, rows: Sequence[_Score], images: "_Images") -> dict[str, float]:
    taken: dict[str, _Score] = {}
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
        self._index = PathIndex((_key(name), name) for name in dict.fromkeys(names))

    def named(self, written: str) -> list[str]:
        if written in self._exact:
            return [written]
        key = _key(written.removeprefix("'"))  # as a spreadsheet's text
        return next(iter(self._index.at_endings_of(key)), None) or self._index.ending_in(key)


def _key(path: str) -> PathKey:
    return path_key(part for part in path.replace("\\", "/").split("/") if part != "..")
