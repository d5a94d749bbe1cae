"""From a file's bytes to rows of cells."""

import csv
import io
import math
import re
import unicodedata
import warnings
import zipfile
from collections import defaultdict
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from jiqa.datasets.tables.options import TableOptions, option
from jiqa.images.folders import has_image_suffix
from jiqa.support.errors import InputError, choices

MAX_BYTES = 256 * 10**6
_MAX_UNPACKED_BYTES = 4 * MAX_BYTES
_MAX_COLUMNS = 1024
_UNICODE = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# A table is mostly ASCII, in which the other Latin code pages cannot be told from the commonest one.
_CODE_PAGES = ["cp1252", "cp1251", "cp1253", "cp932", "gbk", "cp949", "cp950"]
_BLANKS = re.compile(r"^[\s\ufeff\u200b\u200e\u200f\x1a]+|[\s\ufeff\u200b\u200e\u200f\x1a]+$")


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


class Grid(NamedTuple):
    """The rows that are not empty. `delimiter` is empty for a workbook."""

    rows: list[Row]
    delimiter: str
    guessed_encoding: str = ""  # a code page, which the bytes cannot prove

    @property
    def encoding_advice(self) -> str:
        """A last line for a message about its names, which a wrong guess would have garbled."""
        if not self.guessed_encoding:
            return ""
        return (
            f"\nThe table is read as {self.guessed_encoding}. If its names look garbled, save it as UTF-8, or give its "
            f"encoding with {option('encoding')}."
        )


def read_grid(path: Path, options: TableOptions) -> Grid:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB. Remove unused columns.")
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old .xls workbook, or has a password. Save it as plain .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return Grid(_workbook_rows(path, data, options.sheet), "")
    encoding = options.encoding or _detected_encoding(data)
    try:
        text = data.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{path} cannot be read as {encoding} ({error}). Save it as UTF-8, or set {option('encoding')}."
        ) from error
    is_guess = not options.encoding and encoding not in _UNICODE
    return _text_grid(path, text)._replace(guessed_encoding=encoding if is_guess else "")


def _row(number: int, cells: list[str]) -> Row:
    cells = [cell.strip() if cell.isascii() and "\x1a" not in cell else _BLANKS.sub("", cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return Row(number, cells)


def _detected_encoding(data: bytes) -> str:
    """The likeliest that fits. No table reads like prose, so none is too messy, and valid UTF-8 ranks first."""
    import charset_normalizer  # needed only here

    matches = charset_normalizer.from_bytes(
        data, threshold=math.inf, cp_isolation=_UNICODE + _CODE_PAGES, preemptive_behaviour=False
    )
    first = () if b"\0" in data else ("ascii", "utf_8")  # UTF-16 is often valid as those too
    return min((match.encoding for match in matches), key=lambda encoding: encoding not in first, default="utf_8")


def _text_grid(path: Path, text: str) -> Grid:
    text = text.removeprefix("\ufeff")
    if hint := re.match(r'"?sep=(.)"?[ \t,;]*(?=[\r\n])', text, re.IGNORECASE):
        text, delimiter = text[hint.end() :], hint[1]
    else:
        delimiter = _delimiter(text[:200_000])
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                raise csv.Error("a quote that is not closed runs into the next rows")
            rows.append(_row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {line}: {error}. Check this row's quotation marks.") from error
    return Grid([row for row in rows if row.cells], delimiter)


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    later_lines = (line for cell in cells for line in cell.splitlines()[1:] if delimiter in line)
    return any(has_image_suffix(part.strip(' "')) for line in later_lines for part in line.split(delimiter))


def _delimiter(start: str) -> str:
    """The one that cuts out whole file names. A tie goes to the earlier, since a comma may be a decimal mark."""

    def evidence(delimiter: str) -> tuple[int, int]:
        lines = islice(start.splitlines(), 200)
        rows = [[cell.strip(' "\t\xa0') for cell in line.split(delimiter)] for line in lines if delimiter in line]
        return sum(any(map(has_image_suffix, row)) for row in rows), len(rows)

    best = max("\t;|,", key=evidence)
    return " " if evidence(" ")[0] and not evidence(best)[0] else best


def _workbook_rows(path: Path, data: bytes, wanted: str) -> list[Row]:
    import openpyxl  # slow to import, and needed only here

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {_MAX_UNPACKED_BYTES // 10**6} MB")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which do not matter here
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=stored).worksheets
                for stored in (True, False)
            )
            sheets = {sheet.title: _sheet_rows(sheet, written) for sheet, written in zip(values, formulas, strict=True)}
    except Exception as error:  # a damaged workbook fails in its zip, XML or openpyxl layer
        raise InputError(f"{path} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV.") from error
    if wanted:
        if wanted not in sheets:
            raise InputError(f"{path} has no sheet '{wanted}'. {choices(wanted, sheets)}")
        return sheets[wanted]
    with_images = [
        name for name, rows in sheets.items() if any(any(map(has_image_suffix, r.cells)) for r in rows[:200])
    ]
    names = with_images or [name for name, rows in sheets.items() if rows]
    if len(names) > 1:
        raise InputError(f"{path} has several sheets of data ({', '.join(names)}). Choose one with {option('sheet')}.")
    return sheets[names[0]] if names else []


def _sheet_rows(sheet: Any, written: Any) -> list[Row]:
    """The stored values. A program that writes a formula stores none, and then `written` gives its text."""
    sheet.reset_dimensions()  # some writers state a size that would cut rows off
    texts = []
    valueless: dict[int, list[int]] = defaultdict(list)
    for number, cells in enumerate(sheet.iter_rows()):
        texts.append([cell_text(cell.value) for cell in cells[:_MAX_COLUMNS]])
        for column, cell in enumerate(cells[:_MAX_COLUMNS]):
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row"):  # it is in the file
                valueless[number].append(column)
    if valueless:
        written.reset_dimensions()
        for number, values in enumerate(written.iter_rows(values_only=True)):
            for column in valueless.get(number, ()):
                texts[number][column] = cell_text(getattr(values[column], "text", values[column]))
    rows = (_row(number, cells) for number, cells in enumerate(texts, start=1))
    return [row for row in rows if row.cells]


def cell_text(value: object) -> str:
    if isinstance(value, float):  # the exponent marks a true number, which no rule for thousands may touch
        return f"{value:.0f}" if value.is_integer() else f"{value!r}{'' if 'e' in repr(value) else 'e0'}"
    return "" if value is None else str(value)


def label_of(text: str) -> str:
    """One spelling for labels that look alike, so that a stray space or capital cannot divide a scene or a model."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
