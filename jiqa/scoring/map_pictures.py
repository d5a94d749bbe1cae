"""A quality map drawn over its image."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image

from jiqa.scoring.scorer import QualityMap
from jiqa.support.files import write_whole

_LONGER_SIDE, _SHORTER_SIDE, _DPI = 640, 200, 100  # of a panel, in pixels


def write_map(file: Path, pixels: np.ndarray, local: QualityMap, title: str) -> None:
    """A PNG of the image, the map over it, and any weights over it."""
    scale = _LONGER_SIDE / max(pixels.shape[:2])
    height, width = (max(round(side * scale), 1) for side in pixels.shape[:2])
    image = Image.fromarray(pixels).resize((width, height), Image.Resampling.LANCZOS, reducing_gap=2)
    layers = [(local.quality, "RdYlBu", local.limits, f"{local.label}: red is bad, blue is good")]
    if local.weight is not None:
        layers.append((local.weight, "inferno", (0.0, 3.0), "weight, as a multiple of the mean"))

    count, stacked = len(layers) + 1, width > 2 * height
    rows, columns = (count, 1) if stacked else (1, count)
    inches = columns * (max(width, _SHORTER_SIDE) / _DPI + 0.2), rows * (height / _DPI + 0.7) + 0.3
    figure = Figure(inches, _DPI, layout="compressed")
    first, *others = panels = figure.subplots(rows, columns)
    first.imshow(image)
    for panel, (values, colours, limits, label) in zip(others, layers, strict=True):
        key = ScalarMappable(Normalize(*limits), colours)
        panel.imshow(_tinted(image, values, key))
        figure.colorbar(key, ax=panel, label=label, location="bottom", aspect=40, shrink=0.8, pad=0.02)
    for panel in panels:
        panel.set_axis_off()
    figure.suptitle(title, parse_math=False)
    figure.savefig(encoded := io.BytesIO(), format="png", pil_kwargs={"compress_level": 3})
    write_whole(file, encoded.getvalue())


def _tinted(image: Image.Image, values: np.ndarray, key: Any) -> Image.Image:
    spread = Image.fromarray(values.astype(np.float32)).resize(image.size, Image.Resampling.BILINEAR)
    colours = Image.fromarray(key.to_rgba(np.asarray(spread), bytes=True)[..., :3])
    return Image.blend(image.convert("L").convert("RGB"), colours, 0.55)
