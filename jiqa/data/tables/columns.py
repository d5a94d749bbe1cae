"""Finds a table's header, and which column holds what."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field

from jiqa.data.images import has_image_suffix
from jiqa.data.tables.cells import Grid, Row
from jiqa.data.tables.numbers import looks_numeric
from jiqa.data.tables.options import TableOptions, option
from jiqa.errors import InputError

# For each role, groups of names; the first group that the header uses decides.
_NAMES = {
    "image": (
        "image",
        "imagename imagepath imagefile imagefilename filename file filepath path img imgname imgpath photo picture "
        "distimg distname distorted distortedimage",
        "name imageid id",
    ),
    "score": ("mos score dmos", "meanopinionscore rating quality qualityscore meanscore meanrating label"),
    "reference": ("reference", "ref refimg refimage refname refpath referenceimage referencename referencepath"),
    "scene": ("scene", "sceneid scenename"),
    "distortion": ("distortion", "distortiontype disttype"),
    "split": ("split",),
}
_KADID_HEADER = ["distimg", "refimg", "dmos", "var"]
_ROWS_SEARCHED = 200


@dataclass
class Layout:
    header: Row | None
    rows: list[Row]
    columns: dict[str, int] = field(default_factory=dict)
    higher_is_better: bool = True
    assumptions: list[str] = field(default_factory=list)


def _key(name: str) -> str:
    """'MOS (0-100)' and ' Image_Name' as 'mos' and 'imagename'."""
    return re.sub(r"(?<=.)[(\[].*|[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _named(header: Row, role: str, given: str = "") -> list[int]:
    if given and (exact := [i for i, cell in enumerate(header.cells) if cell.casefold() == given.strip().casefold()]):
        return exact
    keys = [_key(cell) for cell in header.cells]
    groups = (
        [i for i, key in enumerate(keys) if key in names.split()]
        for names in ([_key(given)] if given else _NAMES[role])
    )
    return next(filter(None, groups), [])


def find_layout(name: str, grid: Grid, options: TableOptions) -> Layout:
    header, rows = _find_header(grid.rows, options)
    if not rows:
        raise InputError(f"{name} has no rows of images and scores. It needs a column 'image' and a column 'mos'.")
    layout = Layout(header, [row for row in rows if header is None or row.cells != header.cells])
    if header:
        for role in ("reference", "scene", "distortion", "split"):
            if len(found := _named(header, role)) > 1:
                raise InputError(f"{name}: {_spell(header, found)} could each hold the {role}. Rename all but one.")
            if found:
                layout.columns[role] = found[0]
    layout.columns["image"] = _image_column(name, layout, options.image_column)
    layout.columns["score"] = _score_column(name, layout, options, grid.delimiter)
    layout.higher_is_better = _direction(name, layout, options.direction)
    return layout


def _find_header(rows: list[Row], options: TableOptions) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows of data. What stands above them is a title."""
    top = rows[:_ROWS_SEARCHED]
    for i, row in enumerate(top):
        if _named(row, "image", options.image_column) and _named(row, "score", options.score_column):
            return row, rows[i + 1 :]
    first = next((i for i, row in enumerate(top) if any(map(has_image_suffix, row.cells))), None)
    if first is None:
        start = next((i for i, row in enumerate(top) if len(row.cells) > 1), 0)
        if not top or any(map(looks_numeric, top[start].cells)):
            return None, rows[start:]
        return top[start], rows[start + 1 :]
    while first and len(top[first - 1].cells) > 1 and any(map(looks_numeric, top[first - 1].cells)):
        if _named(top[first - 1], "image", options.image_column):
            break
        first -= 1  # a row of data with a bad file name, which must be reported and not taken for a title
    return (top[first - 1] if first and len(top[first - 1].cells) > 1 else None), rows[first:]


def _spell(header: Row | None, columns: list[int]) -> str:
    return " and ".join(f"'{header.cell(i)}'" if header and header.cell(i) else f"column {i + 1}" for i in columns)


def _mostly(layout: Layout, holds: Callable[[str], bool]) -> list[int]:
    sample = layout.rows[:_ROWS_SEARCHED]
    width = max(len(row.cells) for row in sample)
    return [i for i in range(width) if 2 * sum(holds(row.cell(i)) for row in sample) >= len(sample)]


def _chosen(name: str, layout: Layout, role: str, given: str) -> int:
    found = _named(layout.header, role, given) if layout.header else []
    if len(found) == 1:
        return found[0]
    if not found and given.isdecimal() and int(given) > 0:
        return int(given) - 1
    columns = ", ".join(layout.header.cells) if layout.header else "unnamed"
    raise InputError(f"{name} has {len(found)} columns '{given}'; its columns are {columns}. Give a number from 1.")


def _image_column(name: str, layout: Layout, given: str) -> int:
    if given:
        return _chosen(name, layout, "image", given)
    with_files = [i for i in _mostly(layout, has_image_suffix) if i not in layout.columns.values()]
    named = _named(layout.header, "image") if layout.header else []
    found = [i for i in named if i in with_files] or with_files or named
    if len(found) != 1:
        cause = f"{_spell(layout.header, found)} could each name the image" if found else "no column names image files"
        raise InputError(f"{name}: {cause}. Call the right one 'image', or name it with {option('image_column')}.")
    return found[0]


def _score_column(name: str, layout: Layout, options: TableOptions, delimiter: str) -> int:
    if options.score_column:
        return _chosen(name, layout, "score", options.score_column)
    numeric = [i for i in _mostly(layout, looks_numeric) if i not in layout.columns.values()]
    if layout.header:
        found = _named(layout.header, "score")
    else:
        found = [i for i in numeric if i > layout.columns["image"]][:1] or numeric
        if found and {found[0], found[0] + 1} <= set(_mostly(layout, lambda cell: cell.lstrip("-").isdecimal())):
            # Whole numbers side by side may be an index and a score, or the halves of a decimal comma.
            found = [found[0], found[0] + 1] if delimiter == "," else found
    if len(found) != 1:
        cause = (
            f"{_spell(layout.header, found)} could each be the score"
            if found
            else "no column is called 'mos', 'score' or 'dmos'"
        )
        hint = f" (numbers are in {_spell(layout.header, numeric)})" if numeric and not found else ""
        raise InputError(f"{name}: {cause}{hint}. Name the score's column with {option('score_column')}.")
    if layout.header is None and len(numeric) > 1:
        layout.assumptions.append(
            f"column {found[0] + 1} is taken as the score; change it with {option('score_column')}"
        )
    return found[0]


def _direction(name: str, layout: Layout, given: str) -> bool:
    if given:
        return given == "higher"
    keys = [_key(cell) for cell in layout.header.cells] if layout.header else []
    if keys == _KADID_HEADER:
        raise InputError(
            f"{name} has the header of KADID-10k, whose 'dmos' rises with quality, unlike others. "
            f"Use kadid10k:FOLDER, or say which is better with {option('direction')}."
        )
    key = _key(layout.header.cell(layout.columns["score"])) if layout.header else ""
    if "mos" not in key and (key == "label" or key not in " ".join(_NAMES["score"]).split()):
        layout.assumptions.append(f"higher scores are taken as better; change it with {option('direction')}")
    return "dmos" not in key
