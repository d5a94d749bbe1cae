"""Reads a table of ratings or of pairs. Every row becomes an example or is named in the error."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from jiqa.datasets.dataset import Dataset, Example, LabelScale
from jiqa.datasets.tables.cells import Grid, Row, readings
from jiqa.datasets.tables.columns import Layout, find_layout, is_called_a_quality
from jiqa.datasets.tables.header import named, spell
from jiqa.datasets.tables.locator import Locator, Missing
from jiqa.datasets.tables.numbers import DECIMAL_MARKS, formula_fault, read_numbers
from jiqa.datasets.tables.options import TableOptions, option
from jiqa.datasets.tables.origins import with_origin
from jiqa.datasets.tables.pairs import are_codes, one_for_each_image, share_for_first
from jiqa.datasets.tables.votes import Votes, averaged, describe_votes
from jiqa.support.errors import InputError, listing, printable

log = logging.getLogger(__name__)
_SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation", "dev"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}
_NO_VOTE = {"", "na", "n/a", "nan", "-"}
_PLACE_OF_THE_ID = re.compile(r"\{(?::0(\d)d?)?\}")


@dataclass
class _Reading:
    """The result of reading the rows with one code page."""

    grid: Grid
    layout: Layout
    rows: list[Row] = field(default_factory=list)  # that can be used
    examples: list[Example] = field(default_factory=list)  # one for each of those, or for pairs two
    votes: list[Votes] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)  # those of the problems that are absent files
    has_coded_winners: bool = False


def read_table(path: Path, options: TableOptions) -> Dataset:
    folder = Path(options.image_folder).expanduser() if options.image_folder else path.parent
    if not folder.is_dir() and not (folder := path.parent / folder).is_dir():
        raise InputError(f"{options.image_folder}: no such folder, here or beside {path}. Check the image folder.")
    return read_grids(str(path), readings(path, options), Locator(folder), options)


def read_grids(name: str, grids: Iterable[Grid], locator: Locator, options: TableOptions) -> Dataset:
    """`grids` are the ways to read one table."""
    if options.image_pattern and len(_PLACE_OF_THE_ID.findall(options.image_pattern)) != 1:
        raise InputError(
            f"{option('image_pattern')} needs one place for the id, as in 'photo{{}}.jpg' or 'photo{{:04d}}.jpg'; got "
            f"'{options.image_pattern}'."
        )
    reading = _best_reading(name, grids, locator, options)
    can_skip = options.skip_missing and reading.examples and reading.problems == reading.missing
    if reading.problems and not can_skip:
        raise InputError(_refusal(name, reading, options))
    layout = reading.layout
    dataset = _of_pairs(name, reading, options) if layout.is_pairs else _of_ratings(name, reading)
    if "scene" in layout.columns or "reference" in layout.columns:
        column = layout.columns.get("scene", layout.columns.get("reference", 0))
        log.info("%s: scenes are from %s.", name, printable(spell(layout.header, [column])))
    if not layout.is_scene_inferred:
        columns = [layout.columns[role] for role in ("scene", "scene_b") if role in layout.columns]
        stated = frozenset(_label(row.cell(column)) for row in layout.rows for column in columns) - {""}
        dataset = replace(dataset, stated_scenes=stated)
    assumptions = layout.assumptions
    if reading.grid.guessed_encoding and not all((e.scene + e.distortion).isascii() for e in dataset.examples):
        assumptions.append(f"it is read as {reading.grid.guessed_encoding}; change it with {option('encoding')}")
    for assumption in assumptions:
        log.warning("%s: %s.", name, assumption)
    if reading.missing:
        rows = "".join(f"\n  {printable(problem)}" for problem in reading.missing)
        log.warning("%s: %d rows are skipped, since their files are missing:%s", name, len(reading.missing), rows)
    return dataset


def _of_ratings(name: str, reading: _Reading) -> Dataset:
    layout = reading.layout
    _refuse_merged_databases(name, layout)
    examples = averaged(_with_scenes_filled(reading), reading.votes)
    if layout.higher_is_better is None and not is_called_a_quality(layout):
        layout.assumptions.append(f"higher scores are taken as better; change it with {option('direction')}")
    is_higher = layout.higher_is_better is not False
    columns = printable(spell(layout.header, layout.scores))
    log.info("%s: scores are from %s, and %s is better.", name, columns, "higher" if is_higher else "lower")
    if any(example.deviation is not None for example in examples):
        log.info("%s: %s.", name, describe_votes(examples))
    return Dataset(name, examples, is_higher)


def _refuse_merged_databases(name: str, layout: Layout) -> None:
    """Two studies' scores share no scale, even where both run from 1 to 5."""
    for column in named(layout.header, "database") if layout.header else ():
        databases = {_label(row.cell(column)) for row in layout.rows} - {"", *_SPLITS}
        if len(databases) > 1 and column != layout.columns["image"]:
            first, second, *_ = map(printable, sorted(databases))
            raise InputError(
                f"{name} merges {len(databases)} databases, such as '{first}' and '{second}', whose scores share no "
                "scale. Give each a table of its own; in training, name the others in --config.test_on. If all were "
                f"rated in one study, rename the column {spell(layout.header, [column])}."
            )


def _of_pairs(name: str, reading: _Reading, options: TableOptions) -> Dataset:
    layout = reading.layout
    if reading.has_coded_winners and not options.one_means:
        first, second, winner = (
            spell(layout.header, [layout.columns[role]]) for role in ("image", "image_b", "winner")
        )
        raise InputError(
            f"{name}: a 1 in {winner} may mean that {first} won, or that {second} did. Say a for the first or b for "
            f"the second with {option('one_means')}."
        )
    examples, account = one_for_each_image(reading.examples)
    log.info("%s: %d pairs of %d images%s.", name, len(reading.rows), len(examples), account and f"; {account}")
    return Dataset(name, examples, higher_is_better=True, nominal_scale=LabelScale(0.0, 1.0))


def _best_reading(name: str, grids: Iterable[Grid], locator: Locator, options: TableOptions) -> _Reading:
    """Choose the code page under which the named files exist."""
    best = None
    errors = []
    for grid in grids:
        try:
            layout = with_origin(find_layout(name, grid, options), locator)
        except InputError as error:
            errors.append(error)
            continue
        reading = _read_rows(grid, layout, locator, options)
        if not reading.problems:
            return reading
        if best is None or len(reading.problems) < len(best.problems):
            best = reading
    if best is None:
        raise errors[0]
    return best


def _refusal(name: str, reading: _Reading, options: TableOptions) -> str:
    count = f"{len(reading.problems):,} of {len(reading.layout.rows):,}"
    fix = "Correct or remove them."
    if reading.missing and not reading.examples:
        fix += f" Say where the images are with {option('image_folder')}, or how ids name them with "
        fix += f"{option('image_pattern')}."
    elif reading.missing and not options.skip_missing:
        fix += f" To go on without the missing files, add {option('skip_missing')}."
    return f"{name}: {count} rows cannot be used. {fix}{listing(reading.problems)}"


def _read_rows(grid: Grid, layout: Layout, locator: Locator, options: TableOptions) -> _Reading:
    reading = _Reading(grid, layout)
    columns = [layout.columns.get("winner")] if layout.is_pairs else layout.scores
    texts = [row.cell(column) for row in layout.rows for column in columns]
    numbers = read_numbers(texts, DECIMAL_MARKS[options.decimal], grid.delimiter)
    reading.has_coded_winners = layout.is_pairs and are_codes(numbers)
    stated: dict[tuple[str, str], str] = {}
    for place, row in enumerate(layout.rows):
        cells = range(place * len(columns), (place + 1) * len(columns))
        given = [numbers[cell] for cell in cells if texts[cell].casefold() not in _NO_VOTE] or [numbers[cells[0]]]
        try:
            if grid.delimiter and layout.header and len(row.cells) > len(layout.header.cells):
                raise ValueError(
                    f"it has {len(row.cells)} cells and the header has {len(layout.header.cells)}; name every "
                    f"column, and put quotes around any value with '{grid.delimiter}' in it"
                )
            if layout.is_pairs:
                examples = _pair(row, layout, given[0], locator, options)
                votes = []
            else:
                examples = [_example(row, layout, given, locator, options.image_pattern)]
                votes = [(float(vote), 1.0) for vote in given]
                if layout.grades:
                    votes = _counted(layout.grades, [numbers[cell] for cell in cells])
            for example in examples:
                _check_same_as_above(example, stated)
        except (ValueError, LookupError) as error:
            reading.problems.append(f"row {row.number}: {error}")
            if isinstance(error, Missing):
                reading.missing.append(reading.problems[-1])
        else:
            reading.rows.append(row)
            reading.examples += examples
            reading.votes.append(votes)
    return reading


def _counted(grades: list[float], cells: list[float | str]) -> Votes:
    counts = [cell if isinstance(cell, float) else 0.0 for cell in cells]  # the others are blank
    if min(counts) < 0 or not any(counts):
        raise ValueError("its counts of votes must be 0 or more, and not all 0")
    return list(zip(grades, counts, strict=True))


def _check_same_as_above(example: Example, stated: dict[tuple[str, str], str]) -> None:
    facts = {"scene": example.scene} if example.scene != example.name else {}
    if example.score is None:  # the rows of a compared image become one example
        facts |= {"split": example.split, "reference": str(example.reference or "")}
    for role, value in facts.items():
        if (above := stated.setdefault((example.name, role), value)) != value:
            raise ValueError(f"{example.name} is of {role} '{value}' here, and of '{above}' above")


def _pair(row: Row, layout: Layout, number: float | str, locator: Locator, options: TableOptions) -> list[Example]:
    columns = layout.columns
    pattern = options.image_pattern
    names = [row.cell(columns["image"]), row.cell(columns["image_b"])]
    share = (
        share_for_first(row.cell(columns["winner"]), number, names, options.one_means) if "winner" in columns else 1.0
    )
    of_second = {role: columns[f"{role}_b"] for role in ("image", "scene") if f"{role}_b" in columns}
    first, second = (
        replace(_example(row, replace(layout, columns=own), [0.0], locator, pattern), score=None)
        for own in (columns, columns | of_second)
    )
    if first.name == second.name:
        raise ValueError(f"it compares {first.name} with itself")
    return [replace(first, comparisons=((second.name, share),)), second]


def _example(row: Row, layout: Layout, votes: list[float | str], locator: Locator, pattern: str) -> Example:
    image, reference, scene, distortion, split = (
        row.cell(layout.columns.get(role)) for role in ("image", "reference", "scene", "distortion", "split")
    )
    if not image:
        raise ValueError("the image's name is missing")
    for vote in votes:
        if isinstance(vote, str):
            raise ValueError(f"{vote} ({image})")
    if "split" in layout.columns and _label(split) not in _SPLITS:
        raise ValueError(f"the split is '{split}', and must be train, validation or test")
    for text in (image, reference, scene, distortion):
        if re.match(r"=.*(\w\(|&|\$?[A-Z]{1,3}\$?\d+$)", text) and not (locator.folder / text).exists():
            raise ValueError(formula_fault(text))
    if pattern:
        image = _PLACE_OF_THE_ID.sub(lambda place: image.zfill(int(place[1] or 0)), pattern)
    image = locator.find(image)
    reference = reference and locator.find(reference)
    return Example(
        name=image,
        image=locator.file(image),
        scene=_label(scene) or reference or image,
        score=float(votes[0]),
        reference=locator.file(reference) if reference else None,
        distortion=_label(distortion),
        split=_SPLITS.get(_label(split), ""),
    )


def _with_scenes_filled(reading: _Reading) -> list[Example]:
    """Merged cells, and labels on only a group's first row, would let a scene fall on both sides of a split."""
    layout = reading.layout
    written = {row.number: _label(row.cell(layout.columns.get("scene"))) for row in layout.rows}
    labels = list(written.values())
    counts = Counter(filter(None, labels))
    rows = list(zip(reading.rows, reading.examples, strict=True))
    has_gaps = any(not written[row.number] and not example.reference for row, example in rows)
    if has_gaps and labels[0] and len(counts) > 1 and max(counts.values()) == 1:
        layout.assumptions.append("each scene is named on one row only, and is taken to hold for the blank rows below")
        filled = {}
        scene = ""
        for number, label in written.items():
            filled[number] = scene = label or scene
        return [replace(example, scene=filled[row.number]) for row, example in rows]
    for role in ("scene", "reference", "distortion"):
        blank = [row for row in reading.rows if not row.cell(layout.columns.get(role))]
        if 0 < len(blank) < len(reading.rows):
            layout.assumptions.append(
                f"{len(blank):,} rows, from row {blank[0].number}, have no {role}; fill in any merged cells"
            )
    # Of an image's votes, only one may have its scene.
    stated = {example.name: example.scene for example in reading.examples if example.scene != example.name}
    return [replace(example, scene=stated.get(example.name, example.scene)) for example in reading.examples]


def _label(text: str) -> str:
    """One spelling for labels that look alike, so that a stray space or capital cannot divide a scene."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
