"""Numbers as a column of them is written: with a decimal point or comma, and perhaps with thousands marked."""

import math
import re
import unicodedata
from collections.abc import Sequence

from jiqa.datasets.tables.options import option

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
DECIMAL_MARKS = {"": "", "point": ".", "comma": ","}
_OTHER = {".": ",", ",": "."}


def _plain(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return _SPACED_THOUSANDS.sub("", text.removeprefix("'"))


def looks_numeric(text: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(text)))


def formula_fault(text: str) -> str:
    return f"'{text}' is a formula with no stored value; open the table in a spreadsheet program, and save it again"


def _value(text: str, decimal: str) -> float | None:
    """The number that `text` is when `decimal` is the decimal mark, if it is one."""
    thousands = _OTHER[decimal]
    whole, mark, fraction = text.partition(decimal)
    if thousands in fraction or (thousands in whole and not _GROUPED[thousands].fullmatch(whole)):
        return None
    try:
        value = float(whole.replace(thousands, "") + "." * len(mark) + fraction)
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def read_numbers(texts: Sequence[str], decimal: str, delimiter: str, *, are_counts: bool = False) -> list[float | str]:
    """Each cell's value, or what is wrong with it. Without `decimal`, the column's other cells settle a `1,234`."""
    plain = [_plain(text) for text in texts]
    marks = decimal or ".,"
    values = [{m: v for m in marks if (v := _value(t, m)) is not None} if _NUMBER.fullmatch(t) else {} for t in plain]
    marks_thousands = any("." in text and "," in text for text in plain)
    proven = {next(iter(options)) for options in values if len(options) == 1}
    # Where no cell proves a mark. Semicolons go with a decimal comma, and there a count of 1.200 may well be 1200.
    likely = {"."}
    if delimiter == ";":
        likely = {","} if are_counts else {",", "."}

    def settle(text: str, options: dict[str, float]) -> float | str:
        if text.startswith("="):
            return formula_fault(text)
        if not options:
            return f"'{text}' is not a number" if text else "the score is missing"
        if len(set(options.values())) == 1:
            return next(iter(options.values()))
        mark = "," if "," in text else "."
        if proven == {mark} or (not proven and mark in likely):
            return options[mark]
        if marks_thousands and proven == {_OTHER[mark]}:
            return options[_OTHER[mark]]
        return f"'{text}' may be {options[mark]:g} or {options[_OTHER[mark]]:g}; say which with {option('decimal')}"

    return [settle(text, options) for text, options in zip(texts, values, strict=True)]
