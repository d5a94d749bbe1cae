"""Results as plain text."""

import json
import re
from collections.abc import Sequence
from typing import Any

from jiqa.support.errors import printable


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Lines of a table, with its columns padded to one width each."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in cells)


def json_text(value: Any) -> str:
    """Encode as JSON. Infinity is written as 1e999, which parsers read as infinity."""
    return re.sub(r'("(?:[^"\\]|\\.)*")|Infinity', lambda found: found[1] or "1e999", json.dumps(value))
