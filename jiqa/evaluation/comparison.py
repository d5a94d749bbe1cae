"""The figures of a table: each entry's over its splits, and its lead over the first on the same data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jiqa.evaluation import agreement
from jiqa.evaluation.difference import mean_difference
from jiqa.evaluation.pooling import Pooling, pool
from jiqa.evaluation.scored import Scored
from jiqa.evaluation.wording import groups_of

ALL = "all"


class Entry(NamedTuple):
    name: str
    data: str
    repeats: Sequence[Scored]  # none for a run that has not finished
    seen: int = 0  # of its test images, those whose scenes the model was trained on
    note: str = ""  # why its figures are missing or flatter it


class Row(NamedTuple):
    name: str
    data: str
    groups: dict[str, dict[str, Any]]  # pooled figures: of `ALL`, and then of any types and subsets
    against: str  # the first entry on this data; empty for that one itself
    gap: dict[str, Any] | None  # None where the splits differ
    seen: int
    note: str


def compare(entries: Sequence[Entry], pooling: Pooling, by_group: bool) -> list[Row]:
    rows = []
    for data in dict.fromkeys(entry.data for entry in entries):
        first, *others = sorted((entry for entry in entries if entry.data == data), key=lambda entry: not entry.repeats)
        for entry in [first, *others]:
            against = first.name if entry is not first and entry.repeats else ""
            gap = paired_gap(entry.repeats, first.repeats) if against else None
            rows.append(Row(entry.name, data, _groups(entry, pooling, by_group), against, gap, entry.seen, entry.note))
    return rows


def paired_gap(ours: Sequence[Scored], theirs: Sequence[Scored]) -> dict[str, Any] | None:
    """The difference over the repeats that both have. None if those repeats test different images."""

    def tested(scored: Scored) -> set[tuple[Any, ...]]:
        return {(example.name, example.score, example.comparisons) for example in scored.examples}

    repeats = list(zip(ours, theirs, strict=False))
    if any(tested(our) != tested(their) for our, their in repeats):
        return None
    return mean_difference(repeats) | {"splits": len(repeats)}


def _is_same_test(ours: Scored, theirs: Scored) -> bool:
    return ours.examples == theirs.examples and np.array_equal(ours.predictions, theirs.predictions)


def _groups(entry: Entry, pooling: Pooling, by_group: bool) -> dict[str, dict[str, Any]]:
    repeats = entry.repeats
    if all(_is_same_test(each, repeats[0]) for each in repeats):  # as a fixed model's are, on the data's own split
        repeats = repeats[:1]
    figures = [agreement.agreement(each, intervals=False) if by_group else agreement.overall(each) for each in repeats]
    results = pool(figures, pooling)
    return {ALL: results, **groups_of(results)}
