"""From a table of ratings or of pairs to a dataset."""

import logging
import re
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from jiqa.datasets.dataset import Dataset, Example, LabelScale
from jiqa.datasets.tables.cells import Grid, Row, label_of, read_grid
from jiqa.datasets.tables.columns import TableLayout, find_layout, is_called_a_quality, with_origin
from jiqa.datasets.tables.header import named, spell
from jiqa.datasets.tables.locator import Locator
from jiqa.datasets.tables.numbers import formula_fault
from jiqa.datasets.tables.options import TableOptions, option
from jiqa.datasets.tables.pairs import are_codes, one_for_each_image, share_for_first
from jiqa.datasets.tables.reader import RowsRead, advising_on_encoding, read_rows
from jiqa.datasets.tables.votes import Votes, averaged, describe_votes
from jiqa.support.errors import InputError, printable

log = logging.getLogger(__name__)
_SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation", "dev"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}
_NO_VOTE = {"", "na", "n/a", "nan", "-"}
_FORMULA = re.compile(r"=.*(\w\(|&|\$?[A-Z]{1,3}\$?\d+$)")
_PLACE_OF_THE_ID = re.compile(r"\{(?::0(\d)d?)?\}")


class _Rated(NamedTuple):
    """What one row says."""

    examples: list[Example]  # one, or for a pair two
    votes: Votes


def read_ratings(path: Path, options: TableOptions) -> Dataset:
    folder = Path(options.image_folder).expanduser() if options.image_folder else path.parent
    if not folder.is_dir() and not (folder := path.parent / folder).is_dir():
        raise InputError(f"{options.image_folder}: no such folder, here or beside {path}. Check the image folder.")
    return ratings_in(str(path), read_grid(path, options), Locator(folder), options)


def ratings_in(name: str, grid: Grid, locator: Locator, options: TableOptions) -> Dataset:
    if options.image_pattern and len(_PLACE_OF_THE_ID.findall(options.image_pattern)) != 1:
        raise InputError(
            f"{option('image_pattern')} needs one place for the id, as in 'photo{{}}.jpg' or 'photo{{:04d}}.jpg'; got "
            f"'{options.image_pattern}'."
        )
    with advising_on_encoding(grid):
        layout = with_origin(find_layout(name, grid, options), locator)
        read = read_rows(layout, partial(_read_row, layout, locator, options, {}))
        can_skip = options.skip_missing and read.rows and read.problems == read.missing
        if read.problems and not can_skip:
            raise read.refusal(name, _advice(read, options))
    dataset = _of_pairs(name, layout, read, options) if layout.is_pairs else _of_ratings(name, layout, read)
    if "scene" in layout.columns or "reference" in layout.columns:
        column = layout.columns.get("scene", layout.columns.get("reference", 0))
        log.info("%s: scenes are from %s.", name, printable(spell(layout.header, [column])))
    if not layout.is_scene_inferred:
        columns = [layout.columns[role] for role in ("scene", "scene_b") if role in layout.columns]
        stated = frozenset(label_of(row.cell(column)) for row in layout.rows for column in columns) - {""}
        dataset = replace(dataset, stated_scenes=stated)
    assumptions = layout.assumptions
    if grid.guessed_encoding and not all((e.scene + e.distortion).isascii() for e in dataset.examples):
        assumptions.append(f"it is read as {grid.guessed_encoding}; change it with {option('encoding')}")
    for assumption in assumptions:
        log.warning("%s: %s.", name, assumption)
    if read.missing:
        rows = "".join(f"\n  {printable(problem)}" for problem in read.missing)
        message = "%s: %d rows are skipped, since their files are missing:%s%s"
        log.warning(message, name, len(read.missing), rows, grid.encoding_advice)
    return dataset


def _of_ratings(name: str, layout: TableLayout, read: RowsRead[_Rated]) -> Dataset:
    _refuse_merged_databases(name, layout)
    examples = averaged(_with_scenes_filled(layout, read), [rated.votes for rated in read.values])
    if layout.higher_is_better is None and not is_called_a_quality(layout):
        layout.assumptions.append(f"higher scores are taken as better; change it with {option('direction')}")
    is_higher = layout.higher_is_better is not False
    columns = printable(spell(layout.header, layout.scores))
    log.info("%s: scores are from %s, and %s is better.", name, columns, "higher" if is_higher else "lower")
    if any(example.deviation is not None for example in examples):
        log.info("%s: %s.", name, describe_votes(examples))
    return Dataset(name, examples, is_higher)


def _refuse_merged_databases(name: str, layout: TableLayout) -> None:
    """Two studies' scores share no scale, even where both run from 1 to 5."""
    for column in named(layout.header, "database") if layout.header else ():
        databases = {label_of(row.cell(column)) for row in layout.rows} - {"", *_SPLITS}
        if len(databases) > 1 and column != layout.columns["image"]:
            first, second, *_ = map(printable, sorted(databases))
            raise InputError(
                f"{name} merges {len(databases)} databases, such as '{first}' and '{second}', whose scores share no "
                "scale. Give each a table of its own; in training, name the others in --config.test_on. If all were "
                f"rated in one study, rename the column {spell(layout.header, [column])}."
            )


def _of_pairs(name: str, layout: TableLayout, read: RowsRead[_Rated], options: TableOptions) -> Dataset:
    if not options.one_means and are_codes([winner for [winner] in layout.numbers()]):
        first, second, winner = (
            spell(layout.header, [layout.columns[role]]) for role in ("image", "image_b", "winner")
        )
        raise InputError(
            f"{name}: a 1 in {winner} may mean that {first} won, or that {second} did. Say a for the first or b for "
            f"the second with {option('one_means')}."
        )
    examples, account = one_for_each_image([side for rated in read.values for side in rated.examples])
    log.info("%s: %d pairs of %d images%s.", name, len(read.rows), len(examples), account and f"; {account}")
    return Dataset(name, examples, higher_is_better=True, nominal_scale=LabelScale(0.0, 1.0))


def _advice(read: RowsRead[_Rated], options: TableOptions) -> str:
    if read.missing and not read.rows:
        return (
            f" Say where the images are with {option('image_folder')}, or how ids name them with "
            f"{option('image_pattern')}."
        )
    if read.missing and not options.skip_missing:
        return f" To go on without the missing files, add {option('skip_missing')}."
    return ""


def _read_row(
    layout: TableLayout,
    locator: Locator,
    options: TableOptions,
    stated: dict[tuple[str, str], str],
    row: Row,
    numbers: list[float | str],
) -> _Rated:
    """`stated` gathers what the rows above have said of each image."""
    if layout.is_pairs:
        examples = _pair(row, layout, numbers[0], locator, options)
        votes: Votes = []
    else:
        cells = zip(layout.scores, numbers, strict=True)
        given = [number for column, number in cells if row.cell(column).casefold() not in _NO_VOTE] or numbers[:1]
        examples = [_example(row, layout, given, locator, options.image_pattern)]
        votes = _counted(layout.grades, numbers) if layout.grades else [(float(vote), 1.0) for vote in given]
    for example in examples:
        _check_same_as_above(example, stated)
    return _Rated(examples, votes)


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


def _pair(row: Row, layout: TableLayout, number: float | str, locator: Locator, options: TableOptions) -> list[Example]:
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


def _example(row: Row, layout: TableLayout, votes: list[float | str], locator: Locator, pattern: str) -> Example:
    image, reference, scene, distortion, split = (
        row.cell(layout.columns.get(role)) for role in ("image", "reference", "scene", "distortion", "split")
    )
    if not image:
        raise ValueError("the image's name is missing")
    for vote in votes:
        if isinstance(vote, str):
            raise ValueError(f"{vote} ({image})")
    if "split" in layout.columns and label_of(split) not in _SPLITS:
        raise ValueError(f"the split is '{split}', and must be train, validation or test")
    for text in (image, reference, scene, distortion):
        if _FORMULA.match(text) and not (locator.folder / text).exists():
            raise ValueError(formula_fault(text))
    if pattern:
        image = _PLACE_OF_THE_ID.sub(lambda place: image.zfill(int(place[1] or 0)), pattern)
    image = locator.find(image)
    reference = reference and locator.find(reference)
    return Example(
        name=image,
        image=locator.file(image),
        scene=label_of(scene) or reference or image,
        score=float(votes[0]),
        reference=locator.file(reference) if reference else None,
        distortion=label_of(distortion),
        split=_SPLITS.get(label_of(split), ""),
    )


def _with_scenes_filled(layout: TableLayout, read: RowsRead[_Rated]) -> list[Example]:
    """Merged cells, and labels on only a group's first row, would let a scene fall on both sides of a split."""
    examples = [rated.examples[0] for rated in read.values]
    written = {row.number: label_of(row.cell(layout.columns.get("scene"))) for row in layout.rows}
    labels = list(written.values())
    counts = Counter(filter(None, labels))
    rows = list(zip(read.rows, examples, strict=True))
    has_gaps = any(not written[row.number] and not example.reference for row, example in rows)
    if has_gaps and labels[0] and len(counts) > 1 and max(counts.values()) == 1:
        layout.assumptions.append("each scene is named on one row only, and is taken to hold for the blank rows below")
        filled = {}
        scene = ""
        for number, label in written.items():
            filled[number] = scene = label or scene
        return [replace(example, scene=filled[row.number]) for row, example in rows]
    for role in ("scene", "reference", "distortion"):
        blank = [row for row in read.rows if not row.cell(layout.columns.get(role))]
        if 0 < len(blank) < len(read.rows):
            layout.assumptions.append(
                f"{len(blank):,} rows, from row {blank[0].number}, have no {role}; fill in any merged cells"
            )
    # Of an image's votes, only one may have its scene.
    stated = {example.name: example.scene for example in examples if example.scene != example.name}
    return [replace(example, scene=stated.get(example.name, example.scene)) for example in examples]
