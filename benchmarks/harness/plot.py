"""One panel of ratios for each benchmark, and the learning curves of any that has them."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.harness.timing import Row


def plot(results: dict[str, Any], file: Path) -> None:
    panels: dict[str, list[Row]] = {}
    for row in results["rows"]:
        panels.setdefault(row["benchmark"], []).append(row)
    curves = {name: curve for row in results["rows"] for name, curve in row.get("curves", {}).items()}
    heights = [len(rows) + 3 for rows in panels.values()] + [12] * bool(curves)
    figure = Figure((10, 0.2 * sum(heights) + 1), layout="constrained")
    axes = figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    for (name, rows), panel in zip(panels.items(), axes, strict=False):
        for place, row in enumerate(rows):
            colour = "tab:blue" if row["ratio"] >= 1 else "tab:red"
            low, high = row.get("ratio_range", [row["ratio"]] * 2)
            panel.plot([low, high], [place] * 2, color=colour)
            panel.plot(row["ratio"], place, "o", color=colour)
            panel.annotate(f"{row['ratio']:.2f}", (high, place), (6, -3), textcoords="offset points", fontsize=8)
        panel.set_yticks(range(len(rows)), [f"{r['case']}, {r['dtype']}: {r['peer']}" for r in rows], fontsize=8)
        panel.set(xscale="log", title=name, ylim=(len(rows) - 0.5, -0.5), xmargin=0.15)
        panel.axvline(1, color="grey")
    if curves:
        for name, curve in curves.items():
            axes[-1].plot(*zip(*curve, strict=True), label=name)
        axes[-1].set(xlabel="seconds of training", ylabel="held-out loss")
        axes[-1].legend()
    figure.suptitle(f"The peer's time over jiqa's. Host: {results['processor']}, {results['cores']} cores")
    figure.savefig(file, dpi=110)
