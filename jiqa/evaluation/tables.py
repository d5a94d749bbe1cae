"""What `jiqa table` prints: each model's figures over its splits, and its lead over the first on the same data.

Markdown and LaTeX are for reading, and CSV and JSON hold every figure in full.
"""

import csv
import io
import json
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jiqa.evaluation.agreement import Figures, Pooling, agreement, overall, paired_gap, pool
from jiqa.evaluation.predictions import Predictions
from jiqa.evaluation.wording import LABELS, gap_text, groups_of, names_of, with_spread
from jiqa.support.text import latex_text, markdown_text, spreadsheet_text

ALL = "all"
_NAME_COLUMNS = 2


class ComparisonRow(NamedTuple):
    name: str
    data: str
    groups: dict[str, Figures]  # pooled: of `ALL`, and then of any types and subsets
    against: str  # the first row on this data; empty for that one itself
    gap: Figures | None  # None where the splits differ
    seen: int
    note: str


def table_rows(entries: Sequence[tuple[Predictions, str]], pooling: Pooling, by_group: bool) -> list[ComparisonRow]:
    """From each test, and a note on why its figures are missing or flatter it. An unfinished run's has no repeats."""
    rows = []
    for data in dict.fromkeys(test.data for test, _ in entries):
        on_data = [(test, test.repeats(), note) for test, note in entries if test.data == data]
        on_data.sort(key=lambda entry: not entry[1])
        first, baseline, _ = on_data[0]
        for test, repeats, note in on_data:
            against = first.model if test is not first and repeats else ""
            gap = paired_gap(repeats, baseline) if against else None
            rows.append(
                ComparisonRow(test.model, data, _groups(repeats, pooling, by_group), against, gap, test.seen, note)
            )
    return rows


def _is_same_test(ours: Predictions, theirs: Predictions) -> bool:
    return ours.examples == theirs.examples and np.array_equal(ours.values, theirs.values)


def _groups(repeats: Sequence[Predictions], pooling: Pooling, by_group: bool) -> dict[str, Figures]:
    if all(_is_same_test(each, repeats[0]) for each in repeats):  # as a fixed model's are, on the data's own split
        repeats = repeats[:1]
    results = pool([agreement(each, intervals=False) if by_group else overall(each) for each in repeats], pooling)
    return {ALL: results, **groups_of(results)}


def _finished(rows: Sequence[ComparisonRow]) -> list[ComparisonRow]:
    return [row for row in rows if row.groups[ALL]["pooled"]["count"]]


def _cells(rows: Sequence[ComparisonRow]) -> list[list[str]]:
    """With a heading. Where there are types, each has a column, of the headline figure alone."""
    groups = list(dict.fromkeys(group for row in rows for group in row.groups))
    figures = list(dict.fromkeys(name for row in _finished(rows) for name in names_of(row.groups[ALL])[:2]))
    if len(groups) > 1:
        columns = {group: (group, "") for group in [*groups[1:], ALL]}
    else:
        columns = {LABELS[name]: (ALL, name) for name in figures}

    def cell(row: ComparisonRow, group: str, name: str) -> str:
        results = row.groups.get(group)
        name = name or names_of(row.groups[ALL])[0]
        return (
            with_spread(results, name) if results and results["pooled"]["count"] and name in names_of(results) else ""
        )

    has_gaps = any(row.against for row in rows)
    has_notes = any(row.note for row in rows)
    lines = [["Model", "Data", "Splits", *columns, *["Difference"] * has_gaps, *["Note"] * has_notes]]
    for row in rows:
        gap = gap_text(row.gap) if row.gap else "other splits" * bool(row.against)
        figures = [cell(row, *column) for column in columns.values()]
        splits = str(row.groups[ALL]["pooled"]["count"])
        lines.append([row.name, row.data, splits, *figures, *[gap] * has_gaps, *[row.note] * has_notes])
    return lines


def _caption(rows: Sequence[ComparisonRow]) -> str:
    rows = _finished(rows)
    pooled = rows[0].groups[ALL]["pooled"]
    headline = " or ".join(dict.fromkeys(LABELS[names_of(row.groups[ALL])[0]] for row in rows))
    caption = f"The {pooled['by']} ± standard deviation over the splits"
    if any(len(row.groups) > 1 for row in rows):
        caption += f", of {headline}."
    else:
        caption += "." + f" PLCC is {'after' if pooled['logistic'] else 'without'} the logistic." * (
            "SROCC" in headline
        )
    if any(row.against for row in rows):
        caption += (
            f" A difference is the mean lead in {headline} over the first row on that data, on the splits that both "
            "have, with a paired 95% interval from resampling scenes."
        )
    return caption


def _markdown(rows: Sequence[ComparisonRow]) -> str:
    heading, *body = _cells(rows)
    lines = [list(map(markdown_text, heading)), ["---"] * len(heading)]
    lines += [[*map(markdown_text, line[:_NAME_COLUMNS]), *line[_NAME_COLUMNS:]] for line in body]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{_caption(rows)}\n"


def _latex(rows: Sequence[ComparisonRow]) -> str:
    """It needs the package booktabs."""
    heading, *body = _cells(rows)

    def figure(text: str) -> str:
        return "$" + text.replace("±", r"\pm").replace(" [", r"\ [") + "$" if re.match(r"[-+\d]", text) else text

    def line(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    lines = [
        f"% {_caption(rows).replace('±', '+-')}",
        rf"\begin{{tabular}}{{ll{'c' * (len(heading) - _NAME_COLUMNS)}}}",
        r"\toprule",
        line(list(map(latex_text, heading))),
        r"\midrule",
        *(line([*map(latex_text, own[:_NAME_COLUMNS]), *map(figure, own[_NAME_COLUMNS:])]) for own in body),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _records(rows: Sequence[ComparisonRow]) -> list[dict[str, Any]]:
    """One for each entry and group. The difference is of all images."""
    figures = list(dict.fromkeys(name for row in _finished(rows) for name in names_of(row.groups[ALL])))
    records = []
    for row in rows:
        for group, results in row.groups.items():
            pooled = results["pooled"]
            record = {"model": row.name, "data": row.data, "group": group, "n": results["n"], "splits": pooled["count"]}
            record |= {"by": pooled["by"], "logistic": pooled["logistic"]}
            for name in figures:
                record |= {name: pooled.get(name), f"{name}_std": pooled["std"].get(name)}
            gap = row.gap if group == ALL and row.gap else {}
            low, high = gap.get("interval") or (None, None)
            record |= {"against": row.against if gap else None, "difference": gap.get(names_of(gap)[0])}
            record |= {"low": low, "high": high, "verdict": gap.get("verdict")}
            records.append(record | {"seen_in_training": row.seen, "note": row.note})
    return records


def _csv(rows: Sequence[ComparisonRow]) -> str:
    records = _records(rows)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(records[0])
    for record in records:
        writer.writerow(spreadsheet_text(value) if isinstance(value, str) else value for value in record.values())
    return text.getvalue()


def _json(rows: Sequence[ComparisonRow]) -> str:
    return json.dumps({"rows": _records(rows)}) + "\n"


FORMATS: dict[str, Callable[[Sequence[ComparisonRow]], str]] = {
    "markdown": _markdown,
    "latex": _latex,
    "csv": _csv,
    "json": _json,
}
