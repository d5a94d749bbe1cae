"""Reads a table of ratings. Every row becomes an example or is named in the error."""

import logging
import math
import unicodedata
from pathlib import Path

from jiqa.data.dataset import Dataset, Example
from jiqa.data.tables.cells import Grid, Row, readings
from jiqa.data.tables.columns import Layout, find_layout
from jiqa.data.tables.locator import Locator
from jiqa.data.tables.numbers import read_numbers
from jiqa.data.tables.options import TableOptions, option
from jiqa.errors import InputError, listing

log = logging.getLogger(__name__)
_SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation", "dev"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}
_DECIMAL_MARKS = {"": "", "point": ".", "comma": ","}


def read_table(path: Path, options: TableOptions) -> Dataset:
    folder = Path(options.image_folder).expanduser() if options.image_folder else path.parent
    if not folder.is_dir() and not (folder := path.parent / folder).is_dir():
        raise InputError(f"{options.image_folder}: no such folder, here or beside {path}. Check the image folder.")
    locator = Locator(folder)
    failures: list[tuple[float, str]] = []
    # Of several code pages, the right one is that under which the files exist.
    for grid in readings(path, options):
        try:
            layout = find_layout(str(path), grid, options)
        except InputError as error:
            failures.append((math.inf, str(error)))
            continue
        examples, problems = _examples(grid, layout, locator, options)
        if not problems:
            if grid.guessed_encoding and not all((e.scene + e.distortion).isascii() for e in examples):
                layout.assumptions.append(f"it is read as {grid.guessed_encoding}; change it with {option('encoding')}")
            for assumption in layout.assumptions:
                log.warning("%s: %s.", path, assumption)
            return Dataset(str(path), examples, layout.higher_is_better)
        summary = f"{path}: {len(problems):,} of {len(layout.rows):,} rows cannot be used. Correct or remove them."
        failures.append((len(problems), summary + listing(problems)))
    raise InputError(min(failures, key=lambda failure: failure[0])[1])


def _examples(grid: Grid, layout: Layout, locator: Locator, options: TableOptions) -> tuple[list[Example], list[str]]:
    texts = [row.cell(layout.columns["score"]) for row in layout.rows]
    scores = read_numbers(texts, _DECIMAL_MARKS[options.decimal], grid.delimiter)
    examples, problems = [], []
    scenes: dict[str, str] = {}
    for row, score in zip(layout.rows, scores, strict=True):
        try:
            if grid.delimiter and layout.header and len(row.cells) > len(layout.header.cells):
                raise ValueError(
                    f"it has {len(row.cells)} cells and the header has {len(layout.header.cells)}; name every "
                    f"column, and put quotes around any value with '{grid.delimiter}' in it"
                )
            example = _example(row, layout, score, locator)
            if (scene := scenes.setdefault(example.name, example.scene)) != example.scene:
                raise ValueError(f"{example.name} is of scene '{example.scene}' here, and of '{scene}' above")
        except (ValueError, LookupError) as error:
            problems.append(f"row {row.number}: {error}")
        else:
            examples.append(example)
    return examples, problems


def _example(row: Row, layout: Layout, score: float | str, locator: Locator) -> Example:
    image, reference, scene, distortion, split = (
        row.cell(layout.columns.get(role)) for role in ("image", "reference", "scene", "distortion", "split")
    )
    if not image:
        raise ValueError("the image's name is missing")
    if isinstance(score, str):
        raise ValueError(f"{score} ({image})")
    if "split" in layout.columns and _label(split) not in _SPLITS:
        raise ValueError(f"the split is '{split}', and must be train, validation or test")
    image, reference = locator.find(image), reference and locator.find(reference)
    return Example(
        name=image,
        image=locator.folder / image,
        scene=_label(scene) or reference or image,
        score=score,
        reference=locator.folder / reference if reference else None,
        distortion=_label(distortion),
        split=_SPLITS.get(_label(split), ""),
    )


def _label(text: str) -> str:
    """One spelling for labels that look alike, so that a stray space or capital cannot divide a scene."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
