"""What `jiqa compare` shows: its tables, its rate-quality curves, and its page."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from jiqa.evaluation import charts
from jiqa.evaluation.encoders import Encodes, encoders_of, gaps, rivals
from jiqa.evaluation.report import render
from jiqa.images.loading import read_raster
from jiqa.support.errors import printable
from jiqa.support.files import write_whole
from jiqa.support.integers import ceil_div

_DISAGREEMENTS = 6
_LONGEST_SIDE = 768  # that the page shows of an image
_CELL = 32


class TextTable(NamedTuple):
    title: str
    heading: list[str]
    rows: list[list[str]]


def tables(result: Mapping[str, Any]) -> list[TextTable]:
    """The tables of a comparison, without any that are empty."""
    by_folder: dict[str, list[Any]] = {}
    for row in result["rows"]:
        by_folder.setdefault(row["folder"], []).append(row)
    first = next(iter(by_folder.values()))
    means = TextTable(
        f"Means over {first[0]['n']} image(s)",
        ["folder", "bits/pixel", *(row["model"] for row in first)],
        [
            [folder, f"{rows[0]['bits_per_pixel']:.3f}", *(f"{row['mean']:.4f}" for row in rows)]
            for folder, rows in by_folder.items()
        ],
    )
    differences = TextTable(
        "Paired differences, with 95% intervals. A verdict is on quality alone, whatever the size",
        ["folder", "against", "size", "model", "difference", "verdict"],
        [
            [
                *(row["folder"], row["against"], f"{row['size_ratio'] - 1:+.1%}", row["model"]),
                *(_with_interval(row["difference"], row["interval"], "{:+.4f}"), row["verdict"]),
            ]
            for row in result["differences"]
        ],
    )
    bd_rates = TextTable(
        "BD-rate: the change in size at equal quality, with 95% intervals",
        ["encoder", "against", "model", "BD-rate", "verdict"],
        [
            [
                *(row["encoder"], row["against"], row["model"]),
                _with_interval(row["percent"], row["interval"], "{:+.1f}%"),
                f"{row['verdict']}. {row['note']}" if row["note"] else row["verdict"],
            ]
            for row in result["bd_rates"]
        ],
    )
    return [table for table in (means, bd_rates, differences) if table.rows]


def _with_interval(value: float | None, bounds: Sequence[float] | None, form: str) -> str:
    if value is None:
        return "none"
    return form.format(value) + (f" [{', '.join(map(form.format, bounds))}]" if bounds else "")


def plot(folders: Sequence[Encodes], higher_is_better: Mapping[str, bool]) -> bytes:
    """A PNG with a panel for each model, and in it a curve for each encoder."""
    columns = min(len(higher_is_better), 3)
    rows = ceil_div(len(higher_is_better), columns)
    figure = Figure((3.9 * columns, 3.3 * rows + 0.4), dpi=110, layout="constrained")
    encoders = encoders_of(folders)
    for place, (model, is_higher) in enumerate(higher_is_better.items(), start=1):
        panel = figure.add_subplot(rows, columns, place)
        for settings in encoders.values():
            points = [(each.bits_per_pixel.mean(), each.scores[model].mean()) for each in settings]
            panel.plot(*np.transpose(points), marker="o", markersize=4, linewidth=1.4)
        panel.set_title(printable(model)[:44], fontsize=10, parse_math=False)
        panel.set(xlabel="bits per pixel", ylabel=f"{'higher' if is_higher else 'lower'} is better")
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    names = [printable(name)[-40:] for name in encoders]
    key = figure.legend(figure.axes[0].lines, names, loc="outside lower center", ncols=columns + 1, frameon=False)
    for text in key.get_texts():
        text.set_parse_math(False)
    with charts.any_script():
        figure.savefig(encoded := io.BytesIO(), format="png", metadata={"Software": None, "Source": "jiqa compare"})
    return encoded.getvalue()


def write_page(
    file: Path,
    result: Mapping[str, Any],
    folders: Sequence[Encodes],
    originals: Sequence[Path],
    higher_is_better: Mapping[str, bool],
    failures: Sequence[str],
) -> None:
    page = render(
        "encoders.html",
        title="Encodes against their originals",
        tables=tables(result),
        plot=charts.data_uri("image/png", plot(folders, higher_is_better)),
        disagreements=[_shown(found, originals) for found in _disagreements(folders, list(higher_is_better))],
        failures=failures,
    )
    write_whole(file, page)


class _Disagreement(NamedTuple):
    model: str
    row: int
    sides: tuple[Encodes, Encodes]


def _disagreements(folders: Sequence[Encodes], models: Sequence[str]) -> list[_Disagreement]:
    """The models take turns to name their largest gap, on an original that none has named."""
    pairs = rivals(folders)
    if not pairs:
        return []
    sizes = {model: np.abs([gaps(*pair, model) for pair in pairs]) for model in models}
    found: list[_Disagreement] = []
    for model in list(models) * _DISAGREEMENTS:
        pair, row = np.unravel_index(sizes[model].argmax(), sizes[model].shape)
        if sizes[model][pair, row] > 0 and len(found) < _DISAGREEMENTS:
            encodes, base = pairs[pair]
            found.append(_Disagreement(model, int(row), (base, encodes)))
            for table in sizes.values():
                table[:, row] = 0
    return found


def _shown(found: _Disagreement, originals: Sequence[Path]) -> dict[str, Any]:
    model, row, sides = found
    files = [*(side.files[row] for side in sides), originals[row]]
    pictures = [read_raster(file).shown() for file in files]
    part = _most_different_part(pictures[0], pictures[1])
    captions = [
        f"{side.folder}: {side.scores[model][row]:.4f} at {side.bits_per_pixel[row]:.3f} bits/pixel" for side in sides
    ]
    return {
        "name": originals[row].name,
        "model": model,
        "corner": (part[1].start, part[0].start) if max(pictures[0].shape[:2]) > _LONGEST_SIDE else None,
        "panels": [
            (caption, _lossless(picture[part]))
            for caption, picture in zip([*captions, "original"], pictures, strict=True)
        ],
    }


def _most_different_part(first: np.ndarray, second: np.ndarray) -> tuple[slice, ...]:
    """As large as the page shows, around the cell in which they differ most."""
    difference = Image.fromarray(np.maximum(first, second) - np.minimum(first, second)).convert("L")
    cells = np.asarray(difference.convert("F").reduce(_CELL))
    middle = (np.array(np.unravel_index(cells.argmax(), cells.shape)) + 0.5) * _CELL
    starts = np.minimum(middle - _LONGEST_SIDE // 2, np.array(first.shape[:2]) - _LONGEST_SIDE).clip(min=0)
    return tuple(slice(int(start), int(start) + _LONGEST_SIDE) for start in starts)


def _lossless(picture: np.ndarray) -> str:
    Image.fromarray(picture).save(encoded := io.BytesIO(), "PNG", compress_level=3)
    return charts.data_uri("image/png", encoded.getvalue())
