"""Options for reading a table whose layout cannot be detected."""

from typing import Literal

from jiqa.support.records import Record


class TableOptions(Record, frozen=True):
    image_column: str = ""  # a name, or a number from 1
    score_column: str = ""
    direction: Literal["", "higher", "lower"] = ""  # which is better
    image_folder: str = ""
    decimal: Literal["", "point", "comma"] = ""
    encoding: str = ""
    sheet: str = ""
    rater_columns: str = ""  # names, patterns or ranges of numbers, between commas
    count_columns: str = ""  # likewise; each counts the votes for one grade
    one_means: Literal["", "a", "b"] = ""  # the side that a winner of 1 stands for
    image_pattern: str = ""  # such as photo{}.jpg
    skip_missing: bool = False


def option(name: str) -> str:
    """An option as both commands spell it, for messages."""
    return f"--{name.replace('_', '-')} (in training, --config.table.{name})"
