"""The pictures of a report, as data URIs. Inside an image, no name can act as markup."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from jiqa.evaluation.agreement import within_finite
from jiqa.evaluation.logistic import Logistic, fit_line
from jiqa.evaluation.predictions import Predictions
from jiqa.images.loading import ImageFile, load_image
from jiqa.support.errors import InputError, printable

_THUMBNAIL = (320, 320)
_MOST_DRAWN_AS_SHAPES = 2000
_MARKERS = "os^"


def fitted_curve(test: Predictions, figures: Mapping[str, Any]) -> Logistic:
    """The fitted logistic curve, or the straight line that replaced a failed fit."""
    return Logistic(**figures["logistic"]) if figures["logistic"] else fit_line(within_finite(test.values), test.labels)


def scatter(test: Predictions, figures: Mapping[str, Any]) -> str:
    predictions = within_finite(test.values)
    labels = test.labels
    kinds = [printable(example.distortion) for example in test.examples]
    curve = fitted_curve(test, figures)
    figure = Figure((6.4, 4.4), layout="constrained")
    panel, names = figure.subplots(), sorted(set(kinds))
    has_key = 1 < len(names) <= 10 * len(_MARKERS)
    groups = [np.array(kinds) == name for name in names] if has_key else [np.full(len(kinds), True)]
    style = {"s": 16, "alpha": 0.7, "linewidths": 0, "rasterized": len(labels) > _MOST_DRAWN_AS_SHAPES}
    points = [
        panel.scatter(predictions[rows], labels[rows], marker=_MARKERS[number // 10], **style)  # type: ignore[arg-type]
        for number, rows in enumerate(groups)
    ]
    along = np.linspace(predictions.min(), predictions.max(), 200)
    panel.plot(along, curve(along), color="black")
    panel.set(xlabel="prediction", ylabel="rating")
    if has_key:
        key = figure.legend(points, [name[:24] for name in names], loc="outside right upper", fontsize=7, frameon=False)
        for text in key.get_texts():
            text.set_parse_math(False)
    return _svg(figure)


def learning_curve(rows: Sequence[dict[str, Any]], name: str) -> str:
    """One figure of a stage's log, with a line for each repeat."""
    figure = Figure((4.2, 2.8))
    panel = figure.add_axes((0.17, 0.17, 0.8, 0.79))
    for repeat in sorted({row["repeat"] for row in rows}):
        own = [row for row in rows if row["repeat"] == repeat]
        points = [(0, row[f"initial_{name}"]) for row in own if row.get(f"initial_{name}") is not None]
        points += [(row["step"], row[name]) for row in own if row.get(name) is not None]
        panel.plot(*np.reshape(points, (-1, 2)).T, marker="." if len(points) < 40 else "", linewidth=1.2)
    panel.set_xlabel("step")
    panel.set_ylabel(printable(name).replace("_", " "), parse_math=False)
    panel.locator_params("x", nbins=5, integer=True)
    return _svg(figure)


def lines(points: Mapping[str, Sequence[tuple[float, float]]], x: str, y: str, is_logarithmic: bool = False) -> str:
    figure = Figure((5, 3.4), layout="constrained")
    panel = figure.subplots()
    for label, own in points.items():
        panel.plot(*np.transpose(own), marker="." if len(own) < 45 else "", linewidth=1.2, label=label)
    if is_logarithmic:
        panel.set_xscale("log", base=2)
        panel.xaxis.set_major_formatter("{x:g}")
    else:
        panel.locator_params("x", nbins=6, integer=True)
    panel.set(xlabel=x, ylabel=y)
    panel.legend(fontsize=8, frameon=False)
    return _svg(figure)


def histograms(scores: Mapping[str, np.ndarray]) -> str:
    figure = Figure((5, 3.4), layout="constrained")
    panel = figure.subplots()
    edges = np.histogram_bin_edges(np.concatenate(list(scores.values())), 50).tolist()
    for label, own in scores.items():
        panel.hist(own, edges, alpha=0.6, label=label)
    panel.set(xlabel="score", ylabel="images")
    panel.legend(fontsize=8, frameon=False)
    return _svg(figure)


def maps(image: np.ndarray, grids: Mapping[str, np.ndarray]) -> str:
    """The image, and beside it each grid of values that spans it."""
    figure = Figure((2.6 * (1 + len(grids)), 2.6), layout="constrained")
    first, *others = figure.subplots(1, 1 + len(grids))
    first.imshow(image)
    for panel, (name, grid) in zip(others, grids.items(), strict=True):
        cells = panel.imshow(grid, extent=(0, image.shape[1], image.shape[0], 0))
        figure.colorbar(cells, location="bottom", label=name, shrink=0.8)
    for panel in (first, *others):
        panel.set_axis_off()
    figure.savefig(encoded := io.BytesIO(), format="jpeg", dpi=130)
    return data_uri("image/jpeg", encoded.getvalue())


def thumbnail(file: ImageFile) -> str:
    try:
        image = Image.fromarray(load_image(file))
    except InputError:  # it has gone since it was scored
        image = Image.new("RGB", _THUMBNAIL, "grey")
    image.thumbnail(_THUMBNAIL)
    image.save(encoded := io.BytesIO(), "JPEG", quality=90)
    return data_uri("image/jpeg", encoded.getvalue())


@contextmanager
def any_script() -> Iterator[None]:
    """A name may hold letters that Matplotlib's font lacks. In an SVG, the browser draws them with its own."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield


def _svg(figure: Figure) -> str:
    figure.axes[0].spines[["top", "right"]].set_visible(False)
    with matplotlib.rc_context({"svg.hashsalt": "jiqa", "svg.fonttype": "none"}), any_script():
        figure.savefig(encoded := io.BytesIO(), format="svg", dpi=200, metadata={"Date": None})
    return data_uri("image/svg+xml", encoded.getvalue())


def data_uri(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
