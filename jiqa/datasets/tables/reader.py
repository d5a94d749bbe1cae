"""Reads the rows of any table: of ratings, of pairs, or of another tool's scores. Each is used or named in an error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from jiqa.datasets.tables.cells import Grid, Row
from jiqa.datasets.tables.columns import TableLayout
from jiqa.datasets.tables.locator import Missing
from jiqa.support.errors import InputError, listing

Value = TypeVar("Value")


@dataclass
class RowsRead(Generic[Value]):
    rows: list[Row] = field(default_factory=list)  # that can be used
    values: list[Value] = field(default_factory=list)  # one for each of those
    problems: list[str] = field(default_factory=list)  # one for each of the others
    missing: list[str] = field(default_factory=list)  # those of the problems that are absent files

    def refusal(self, name: str, advice: str = "") -> InputError:
        count = f"{len(self.problems):,} of {len(self.problems) + len(self.rows):,}"
        return InputError(
            f"{name}: {count} rows cannot be used. Correct or remove them.{advice}{listing(self.problems)}"
        )


def read_rows(layout: TableLayout, read: Callable[[Row, list[float | str]], Value]) -> RowsRead[Value]:
    """`read` gets each row with the numbers in its scores' or its winner's cells. It refuses one with an error."""
    found: RowsRead[Value] = RowsRead()
    for row, numbers in zip(layout.rows, layout.numbers(), strict=True):
        try:
            _check_width(row, layout)
            value = read(row, numbers)
        except (ValueError, LookupError) as error:
            found.problems.append(f"row {row.number}: {error}")
            if isinstance(error, Missing):
                found.missing.append(found.problems[-1])
        else:
            found.rows.append(row)
            found.values.append(value)
    return found


def _check_width(row: Row, layout: TableLayout) -> None:
    if layout.delimiter and layout.header and len(row.cells) > len(layout.header.cells):
        raise ValueError(
            f"it has {len(row.cells)} cells and the header has {len(layout.header.cells)}; name every "
            f"column, and put quotes around any value with '{layout.delimiter}' in it"
        )


@contextmanager
def advising_on_encoding(grid: Grid) -> Iterator[None]:
    """A wrong guess of the code page shows as a column or a file that is missing."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error}{grid.encoding_advice}") from error
