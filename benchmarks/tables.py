"""python -m benchmarks.tables RESULTS.json...

Writes the tables of docs/performance.md from what `python -m benchmarks --json` measured. Each stands under a comment
that names its benchmark. A table whose benchmark is in none of the files stays as it is.
"""

import json
import re
import statistics
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from benchmarks.harness.timing import Row

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
Columns = Mapping[str, Callable[[Row], str]]


def _number(value: float) -> str:
    """To three digits."""
    return f"{float(f'{value:.3g}'):,.10g}"


def _rate(row: Row) -> str:
    return _number(row["images"] / row["seconds"])


def _ratio(row: Row) -> str:
    text = _number(round(row["ratio"], 2))
    return f"**{text}**" if row["ratio"] < 1 else text


_BESIDE_A_PEER: Columns = {"Ratio": _ratio, "Fastest peer": lambda row: row["peer"]}
_TIME: Columns = {"Our time, ms": lambda row: _number(1e3 * row["seconds"])}
COLUMNS: dict[str, Columns] = {
    "train_step": {"Crops in a step": lambda row: str(row["images"]), "Crops a second": _rate, **_BESIDE_A_PEER},
    "whole_run": {
        "Our time, s": lambda row: _number(row["seconds"]),
        "Ratio": _ratio,
        "Our SROCC; the script's": lambda row: f"{row['srocc']:.2f}; {row['peer_srocc']:.2f}",
    },
    "pipeline": {"Crops a second on each core": lambda row: _number(row["crops_per_second_and_core"]), "Ratio": _ratio},
    "score_command": {
        "Files": lambda row: str(row["images"]),
        "Files a second": _rate,
        "Start, s": lambda row: f"{row['start_seconds']:.1f}",
        "Ratio to decoding alone": _ratio,
    },
    "scoring": {"Photographs a second": _rate, **_BESIDE_A_PEER},
    "batched_scoring": {"Crops a second": _rate, "Ratio": _ratio},
    "metrics": {**_TIME, **_BESIDE_A_PEER},
    "perceptual": {**_TIME, **_BESIDE_A_PEER},
    "gpu": {
        "Crops": lambda row: str(row["images"]),
        "Kernels": lambda row: f"{row['kernels']:,.0f}",
        "Launches": lambda row: f"{row['launches']:.0f}",
        "With `--cuda-graphs`": lambda row: f"{row.get('launches_with_cuda_graphs', row['launches']):.1f}",
        "Traffic, GB": lambda row: _number(row["traffic_bytes"] / 1e9),
        "Memory, GB": lambda row: f"{row['peak_bytes'] / 1e9:.1f}",
        "At least, ms": lambda row: f"{1e3 * row['seconds']:.1f}",
        "At most, crops a second": _rate,
    },
}


def table(columns: Columns, rows: Sequence[Row]) -> str:
    """A line for each case, beside its fastest peer. Comparisons with jiqa itself or the matmul rate are left out."""
    fastest: dict[str, Row] = {}
    several_types = len({row["dtype"] for row in rows}) > 1
    for row in rows:
        case = f"`{row['case']}`" + f", {row['dtype']}" * several_types
        if not row["peer"].startswith(("itself", "the matmul")):
            fastest[case] = min(fastest.get(case, row), row, key=lambda each: each["ratio"])
    lines = [["Case", *columns], ["---"] * (1 + len(columns))]
    lines += [[case, *(cell(row) for cell in columns.values())] for case, row in fastest.items()]
    if "Fastest peer" in columns and len(fastest) > 2:
        mean = {"ratio": statistics.geometric_mean(row["ratio"] for row in fastest.values())}
        lines.append(["Geometric mean", *(_ratio(mean) if name == "Ratio" else "" for name in columns)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def with_tables(page: str, rows: Sequence[Row]) -> str:
    def replaced(found: re.Match[str]) -> str:
        own = [row for row in rows if row["benchmark"] == found[2]]
        return f"{found[1]}{table(COLUMNS[found[2]], own)}" if own else found[0]

    return re.sub(r"(<!-- benchmark: (\w+) -->\n\n)(?:\|.*\n)*", replaced, page)


def main(files: Sequence[str]) -> None:
    if not files:
        sys.exit(__doc__)
    results = [json.loads(Path(file).read_bytes()) for file in files]
    if len(machines := {(each["processor"], each["cores"]) for each in results}) > 1:
        sys.exit(f"These files are from several machines, and the page speaks of one: {sorted(machines)}")
    rows = [row for each in results for row in each["rows"]]
    PAGE.write_text(with_tables(PAGE.read_text("utf-8"), rows), "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
