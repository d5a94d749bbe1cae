"""Results as text: plain, JSON, Markdown, LaTeX or a spreadsheet's cells. A user's names stay text in each."""

import json
import re
from collections.abc import Sequence
from typing import Any

from jiqa.support.errors import printable

_MARKDOWN = re.compile(r"([\\`*_\[\]<>|&~$#!])")
_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # at the start of a row, the \\ before it would take them as its own
    "±": r"$\pm$",
}


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Lines of a table, with its columns padded to one width each."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in cells)


def json_text(value: Any) -> str:
    """Encode as JSON. Infinity is written as 1e999, which parsers read as infinity."""
    return re.sub(r'("(?:[^"\\]|\\.)*")|Infinity', lambda found: found[1] or "1e999", json.dumps(value))


def markdown_text(text: str) -> str:
    return _MARKDOWN.sub(r"\\\1", _on_one_line(text))


def latex_text(text: str) -> str:
    return _on_one_line(text).translate(str.maketrans(_LATEX))


def spreadsheet_text(text: str) -> str:
    """A CSV cell that a spreadsheet shows as text, and never runs as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def _on_one_line(text: str) -> str:
    return "".join(char if char.isprintable() else "?" for char in " ".join(text.split()))
