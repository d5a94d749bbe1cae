"""Which column of a table holds what."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase

from jiqa.datasets.tables.cells import Grid, Row
from jiqa.datasets.tables.direction import UnclearDirection, higher_is_better
from jiqa.datasets.tables.header import (
    NAMES,
    ORIGIN,
    ROWS_SEARCHED,
    find_header,
    find_pair_columns,
    key_of,
    named,
    spell,
)
from jiqa.datasets.tables.locator import Locator
from jiqa.datasets.tables.numbers import DECIMAL_MARKS, looks_numeric, read_numbers
from jiqa.datasets.tables.options import TableOptions, option
from jiqa.datasets.tables.votes import grades_of, look_like_counts
from jiqa.images.folders import has_image_suffix
from jiqa.support.errors import InputError

_KADID_HEADER = ["distimg", "refimg", "dmos", "var"]
_SECOND_IMAGE = re.compile(r"(image|img|file|photo|picture|path)(b|2|right|second)|right(image|img)?|loser")
_OF_PEOPLE = re.compile(r"opinion|^mos|mos$|rating|vote|human|subjective")
_OF_THEIR_SPREAD = re.compile(r"std|dev|var|sd$|ci(95)?$|count|^n|total|time|id$")
SEVERAL_COLUMNS = (
    f", each rater's with {option('rater_columns')}, or those that count each grade's votes with "
    f"{option('count_columns')}"
)
_WHOLE = re.compile(r"\d+([.,]0+)?")
_FLAGS = {"0", "1", "0.0", "1.0", "true", "false", "yes", "no", "y", "n"}
# Fewer values than this, over more images than that, say where images came from, and not what they show.
_FEWEST_SCENES = 5
_SMALL_TABLE = 24


@dataclass
class TableLayout:
    """A table's rows of data, and what its columns hold."""

    header: Row | None
    rows: list[Row]
    delimiter: str  # empty for a workbook
    decimal: str  # the decimal mark, if it is given
    columns: dict[str, int] = field(default_factory=dict)
    scores: list[int] = field(default_factory=list)  # one column, or one for each rater or grade
    grades: list[float] = field(default_factory=list)  # where the score columns count votes: what each counts
    higher_is_better: bool | None = None  # None if the table does not say
    is_scene_inferred: bool = False  # from a column that might mean something else
    assumptions: list[str] = field(default_factory=list)

    @property
    def is_pairs(self) -> bool:
        return "image_b" in self.columns

    def numbers(self) -> list[list[float | str]]:
        """For each row, the numbers in its scores' or its winner's cells, or what is wrong with each."""
        columns = [self.columns.get("winner")] if self.is_pairs else self.scores
        texts = [row.cell(column) for row in self.rows for column in columns]
        values = read_numbers(texts, self.decimal, self.delimiter, are_counts=bool(self.grades))
        return [values[start : start + len(columns)] for start in range(0, len(values), len(columns))]


def find_layout(name: str, grid: Grid, options: TableOptions) -> TableLayout:
    place, pair_columns = (not options.image_column and find_pair_columns(grid.rows)) or (0, {})
    header, rows = (grid.rows[place], grid.rows[place + 1 :]) if pair_columns else find_header(grid.rows, options)
    if not rows:
        raise InputError(f"{name} has no rows of images and scores. It needs a column 'image' and a column 'mos'.")
    rows = [row for row in rows if header is None or row.cells != header.cells]
    layout = TableLayout(header, rows, grid.delimiter, DECIMAL_MARKS[options.decimal])
    if header:
        for role in ("reference", "scene", "distortion", "split"):
            if len(found := named(header, role)) > 1:
                raise InputError(f"{name}: {spell(header, found)} could each hold the {role}. Rename all but one.")
            if found:
                layout.columns[role] = found[0]
    if pair_columns:
        layout.columns.pop("distortion", None)  # a pair's two images may differ in it
        layout.columns |= pair_columns
        return layout
    if not options.image_column:
        _refuse_unnamed_pairs(name, layout)
    layout.columns["image"] = _image_column(name, layout, options.image_column)
    if len(given := [key for key in ("score_column", "rater_columns", "count_columns") if getattr(options, key)]) > 1:
        raise InputError(f"{name}: give {option(given[0])} or {option(given[1])}, and not both.")
    if options.count_columns:
        layout.scores = _many_columns(name, layout, options.count_columns, "count")
        layout.grades = _grades(name, layout)
    elif options.rater_columns:
        layout.scores = _many_columns(name, layout, options.rater_columns, "raters'")
    else:
        layout.scores = [_score_column(name, layout, options)]
    columns = [[row.cell(i) for row in layout.rows] for i in layout.scores]
    numbers = [read_numbers(texts, layout.decimal, layout.delimiter) for texts in columns]
    if options.rater_columns:
        _refuse_counts(name, layout, numbers)
    scale = layout.grades or [number for column in numbers for number in column if isinstance(number, float)]
    layout.higher_is_better = _direction(name, layout, options.direction, scale)
    return layout


def _mostly(layout: TableLayout, holds: Callable[[str], bool]) -> list[int]:
    sample = layout.rows[:ROWS_SEARCHED]
    width = max(len(row.cells) for row in sample)
    return [i for i in range(width) if 2 * sum(holds(row.cell(i)) for row in sample) >= len(sample)]


def _chosen(name: str, layout: TableLayout, role: str, given: str) -> int:
    found = named(layout.header, role, given) if layout.header else []
    if len(found) == 1:
        return found[0]
    if not found and given.isdecimal() and int(given) > 0:
        return int(given) - 1
    columns = ", ".join(layout.header.cells) if layout.header else "unnamed"
    raise InputError(f"{name} has {len(found)} columns '{given}'; its columns are {columns}. Give a number from 1.")


def _refuse_unnamed_pairs(name: str, layout: TableLayout) -> None:
    with_files = [i for i in _mostly(layout, has_image_suffix) if i not in layout.columns.values()]
    if layout.header and len(with_files) == 2 and _SECOND_IMAGE.fullmatch(key_of(layout.header.cell(with_files[1]))):
        raise InputError(
            f"{name} is a table of pairs: each row compares {spell(layout.header, with_files)}. Call its columns "
            "'image_a', 'image_b' and 'winner', which holds a, b, tie, or the share of votes for a. If the second is "
            "the original, call it 'reference'."
        )


def _image_column(name: str, layout: TableLayout, given: str) -> int:
    if given:
        return _chosen(name, layout, "image", given)
    with_files = [i for i in _mostly(layout, has_image_suffix) if i not in layout.columns.values()]
    by_name = named(layout.header, "image") if layout.header else []
    others = [i for i in with_files if not (layout.header and ORIGIN.fullmatch(key_of(layout.header.cell(i))))]
    found = [i for i in by_name if i in with_files] or others or with_files or by_name
    if len(found) != 1:
        cause = f"{spell(layout.header, found)} could each name the image" if found else "no column names image files"
        raise InputError(f"{name}: {cause}. Call the right one 'image', or name it with {option('image_column')}.")
    return found[0]


def _score_column(name: str, layout: TableLayout, options: TableOptions) -> int:
    if options.score_column:
        return _chosen(name, layout, "score", options.score_column)
    numeric = [i for i in _mostly(layout, looks_numeric) if i not in layout.columns.values()]
    if layout.header:
        found = named(layout.header, "score")
        found += _rival_scores(layout.header, found, numeric)
    else:
        found = [i for i in numeric if i > layout.columns["image"]][:1] or numeric
        if found and {found[0], found[0] + 1} <= set(_mostly(layout, lambda cell: cell.lstrip("-").isdecimal())):
            # Whole numbers side by side may be an index and a score, or the halves of a decimal comma.
            found = [found[0], found[0] + 1] if layout.delimiter == "," else found
    if len(found) != 1:
        cause = (
            f"{spell(layout.header, found)} could each be the score"
            if found
            else "no column is called 'mos', 'score' or 'dmos'"
        )
        hint = f" (numbers are in {spell(layout.header, numeric)})" if numeric and not found else ""
        raters = SEVERAL_COLUMNS if len(numeric) > 1 else ""
        raise InputError(f"{name}: {cause}{hint}. Name the score's column with {option('score_column')}{raters}.")
    if layout.header is None and len(numeric) > 1:
        layout.assumptions.append(
            f"column {found[0] + 1} is taken as the score; change it with {option('score_column')}"
        )
    return found[0]


def _rival_scores(header: Row, found: list[int], numeric: list[int]) -> list[int]:
    """'quality' is often an encoder's setting, and 'label' a class. They do not win over a column of opinions."""
    if len(found) != 1 or key_of(header.cell(found[0])) not in {"quality", "label"}:
        return []
    keys = {i: key_of(header.cell(i)) for i in numeric}
    return [i for i, key in keys.items() if _OF_PEOPLE.search(key) and not _OF_THEIR_SPREAD.search(key)]


def _many_columns(name: str, layout: TableLayout, given: str, kind: str) -> list[int]:
    headings = [cell.casefold() for cell in layout.header.cells] if layout.header else []
    width = len(headings) or max(len(row.cells) for row in layout.rows)
    columns: list[int] = []
    for part in given.casefold().split(","):
        part = part.strip()
        found = [i for i, heading in enumerate(headings) if heading == part or fnmatchcase(heading, part)]
        if not found and (span := re.fullmatch(r"([1-9]\d{0,3})(?:-(\d{1,4}))?", part)):
            found = list(range(int(span[1]) - 1, int(span[2] or span[1])))
            numerals = [str(i + 1) for i in found]
            if layout.columns["image"] in found and set(numerals) <= set(headings):  # so these are not places
                found = [headings.index(numeral) for numeral in numerals]
        found = [i for i in found if i not in layout.columns.values()]
        if not found or found[-1] >= width:
            known = ", ".join(layout.header.cells) if layout.header else f"{width}, unnamed"
            raise InputError(f"{name} has no {kind} columns '{part}'; its columns are {known}. Correct it.")
        columns += found
    return sorted(set(columns))


def _headings(layout: TableLayout) -> list[str]:
    return [layout.header.cell(i) if layout.header else "" for i in layout.scores]


def _grades(name: str, layout: TableLayout) -> list[float]:
    if not (grades := grades_of(_headings(layout))):
        raise InputError(
            f"{name}: the headings of {spell(layout.header, layout.scores)} do not say which grade each counts. Put "
            "its number in each, as in 'votes_1'."
        )
    return grades


def _refuse_counts(name: str, layout: TableLayout, numbers: Sequence[Sequence[float | str]]) -> None:
    rows = [[cell if isinstance(cell, float) else 0.0 for cell in row] for row in zip(*numbers, strict=True)]
    if look_like_counts(_headings(layout), rows):
        raise InputError(
            f"{name}: {spell(layout.header, layout.scores)} seem to count the votes for each grade. Name them with "
            f"{option('count_columns')}. If they are raters, call them 'rater_a', 'rater_b' and so on."
        )


def _direction(name: str, layout: TableLayout, given: str, scale: Sequence[float]) -> bool | None:
    if given:
        return given == "higher"
    if layout.header and [key_of(cell) for cell in layout.header.cells] == _KADID_HEADER:
        raise InputError(
            f"{name} has the header of KADID-10k, whose 'dmos' rises with quality, unlike others. "
            f"Use kadid10k:FOLDER, or say which is better with {option('direction')}."
        )
    headings = _headings(layout)
    if layout.grades:
        if not re.search(r"\d", "".join(headings)):  # words, which have their standard numbers
            return True
        headings = [", ".join(headings)]
    try:
        stated = {higher_is_better(heading, scale) for heading in headings} - {None}
    except UnclearDirection as error:
        raise InputError(f"{name}: {error}. Say 'higher' or 'lower' with {option('direction')}.") from error
    if len(stated) > 1:
        raise InputError(f"{name}: its raters' columns differ in which scores are better. Put them on one scale.")
    return stated.pop() if stated else None


def is_called_a_quality(layout: TableLayout) -> bool:
    """Whether the scores have a name, such as 'mos', that by custom rises with quality."""
    key = key_of(_headings(layout)[0])
    return "mos" in key or (key != "label" and key in " ".join(NAMES["score"]).split())


def with_origin(layout: TableLayout, locator: Locator) -> TableLayout:
    """Use a column such as `original`, `source` or `content_id`, in a table that names no scenes or references.

    It holds the references if it names files that exist, and else the scenes if it groups the images.
    """
    if not layout.header or {"reference", "scene"} & layout.columns.keys():
        return layout
    taken = {*layout.columns.values(), *layout.scores}
    candidates = [i for i, cell in enumerate(layout.header.cells) if ORIGIN.fullmatch(key_of(cell)) and i not in taken]
    origins = {column: found for column in candidates if (found := _origins(layout, column))}
    for column, found in origins.items():
        if all(has_image_suffix(name) and _exists(name, locator) for name in set(found)):
            return replace(layout, columns=layout.columns | {"reference": column})
    if grouping := [column for column, found in origins.items() if _are_scenes(found)]:
        finest = max(grouping, key=lambda column: len(set(origins[column])))
        return replace(layout, columns=layout.columns | {"scene": finest}, is_scene_inferred=True)
    return layout


def _origins(layout: TableLayout, column: int) -> list[str]:
    """The cell of each image that has one. Empty if an image has several, as where it names a rater's platform."""
    cells: dict[str, set[str]] = defaultdict(set)
    images = [layout.columns[role] for role in ("image", "image_b") if role in layout.columns]
    for row in layout.rows:
        for image in images if row.cell(column) else ():
            cells[row.cell(image)].add(row.cell(column))
    return [] if any(len(own) > 1 for own in cells.values()) else [own.pop() for own in cells.values()]


def _exists(name: str, locator: Locator) -> bool:
    try:
        return bool(locator.find(name))
    except LookupError:
        return False


def _are_scenes(cells: list[str]) -> bool:
    labels = {cell.casefold() for cell in cells}
    are_scores = any(looks_numeric(label) and not _WHOLE.fullmatch(label) for label in labels)
    are_few = len(labels) < _FEWEST_SCENES and len(cells) > _SMALL_TABLE and not all(map(has_image_suffix, labels))
    return 1 < len(labels) < len(cells) and not (labels <= _FLAGS or are_scores or are_few)
