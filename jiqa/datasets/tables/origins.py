"""A column such as `original`, `source` or `content_id`, which gives the scenes of a table that names none."""

import re
from collections import defaultdict
from dataclasses import replace

from jiqa.datasets.tables.columns import Layout
from jiqa.datasets.tables.header import ORIGIN, key_of
from jiqa.datasets.tables.locator import Locator
from jiqa.datasets.tables.numbers import looks_numeric
from jiqa.images.folders import has_image_suffix

_WHOLE = re.compile(r"\d+([.,]0+)?")
_FLAGS = {"0", "1", "0.0", "1.0", "true", "false", "yes", "no", "y", "n"}
# Fewer values than this, over more images than that, say where images came from, and not what they show.
_FEWEST_SCENES = 5
_SMALL_TABLE = 24


def with_origin(layout: Layout, locator: Locator) -> Layout:
    """The column holds the references if it names files that exist, and else the scenes if it groups the images."""
    if not layout.header or {"reference", "scene"} & layout.columns.keys():
        return layout
    taken = {*layout.columns.values(), *layout.scores}
    named = [i for i, cell in enumerate(layout.header.cells) if ORIGIN.fullmatch(key_of(cell)) and i not in taken]
    origins = {column: found for column in named if (found := _origins(layout, column))}
    for column, found in origins.items():
        if all(has_image_suffix(name) and _exists(name, locator) for name in set(found)):
            return replace(layout, columns=layout.columns | {"reference": column})
    if grouping := [column for column, found in origins.items() if _are_scenes(found)]:
        finest = max(grouping, key=lambda column: len(set(origins[column])))
        return replace(layout, columns=layout.columns | {"scene": finest}, is_scene_inferred=True)
    return layout


def _origins(layout: Layout, column: int) -> list[str]:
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
