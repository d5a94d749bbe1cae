"""One image's scores as lines of text. A file's name stays text in each."""

import csv
import io
import json
import math
from collections.abc import Sequence

from jiqa.errors import InputError, printable
from jiqa.files import spreadsheet_text

Outcomes = Sequence[tuple[str, float | InputError]]  # by model
CSV_HEADER = "path,model,score,error"


def _table(path: str, outcomes: Outcomes) -> str:
    cells = ["-" if isinstance(outcome, InputError) else f"{outcome:.4f}" for _, outcome in outcomes]
    return "" if set(cells) == {"-"} else "  ".join([*(cell.rjust(9) for cell in cells), printable(path)]) + "\n"


def _csv(path: str, outcomes: Outcomes) -> str:
    def text(value: object) -> str:
        return spreadsheet_text(printable(str(value)))

    lines = io.StringIO()
    for model, outcome in outcomes:
        result = ["", text(outcome)] if isinstance(outcome, InputError) else [outcome, ""]
        csv.writer(lines, lineterminator="\n").writerow([text(path), text(model), *result])
    return lines.getvalue()


def _jsonl(path: str, outcomes: Outcomes) -> str:
    lines = ""
    for model, outcome in outcomes:
        result = {"error": str(outcome)} if isinstance(outcome, InputError) else {"score": outcome}
        line = json.dumps({"path": path, "model": model, **result})
        # JSON has no word for infinity, but parsers read this number as it.
        lines += (line.removesuffix("Infinity}") + "1e999}" if outcome == math.inf else line) + "\n"
    return lines


FORMATS = {"table": _table, "csv": _csv, "jsonl": _jsonl}
