"""The pictures of `jiqa score --map`: each a quality map drawn over its image, under a name of its own."""

import io
import logging
import os
import re
from collections.abc import Iterable, Sequence
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image

from jiqa.scoring.backend import QualityMap
from jiqa.scoring.scorer import Scorer
from jiqa.scoring.sources import Found
from jiqa.scoring.stream import ScoredImage
from jiqa.support import outputs
from jiqa.support.errors import InputError, printable
from jiqa.support.files import write_whole

log = logging.getLogger(__name__)

_LONGER_SIDE, _SHORTER_SIDE, _DPI = 640, 200, 100  # of a panel, in pixels


class MapFolder:
    """Holds IMAGE.MODEL.png under each image's relative name; of several folders, also under that folder's name."""

    def __init__(self, folder: Path, scorers: Sequence[Scorer], searched: Iterable[Path]) -> None:
        unable = [scorer.name for scorer in scorers if not scorer.has_map]
        if len(unable) == len(scorers):
            raise InputError(f"{unable[0]} judges an image as a whole, and so has no map. Leave out --map.")
        for name in unable:
            log.warning("%s judges an image as a whole, and so has no map.", printable(name))
        folders = [path for path in searched if path.is_dir()]
        if inside := [path for path in folders if folder.resolve().is_relative_to(path.resolve())]:
            raise InputError(f"Maps in {folder} would be scored with {inside[0]} next time. Put --map outside it.")
        self._folder = folder
        self._scorers = scorers
        self._prefixes = _distinct_names(folders) if len(folders) > 1 else {}
        self._files: dict[tuple[Found, Scorer], Path] = {}
        self._taken: set[str] = set()
        folder.mkdir(parents=True, exist_ok=True)

    def reserve(self, images: Iterable[Found]) -> None:
        """Check the files to be written now, so that a conflict is reported before any work."""
        for found in images:
            for scorer in self._scorers:
                if scorer.has_map:
                    self._file(found, scorer)

    def write(self, found: Found, row: ScoredImage) -> None:
        """For a row that has kept its pairs."""
        for scorer, outcome in zip(self._scorers, row.outcomes, strict=True):
            if scorer.has_map and (pair := outcome.pair):
                title = f"{_short_name(scorer.name)}: {outcome.score:.4g}"
                _draw(self._file(found, scorer), pair.image.shown(), scorer.backend.quality_map(pair), title)

    def _file(self, found: Found, scorer: Scorer) -> Path:
        """Where two would clash, the later goes under its own folder's name, or else gets a number."""
        if (found, scorer) not in self._files:
            relative = self._prefixes.get(found.folder, Path()) / found.relative
            parent = Path(os.path.abspath(found.file)).parent.name
            model = _short_name(scorer.name)
            plain = [f"{relative}.{model}.png"] + [f"{Path(parent, relative)}.{model}.png"] * (not found.folder)
            numbered = (f"{relative}.{model}-{number}.png" for number in count(2))
            name = next(name for name in chain(plain, numbered) if name.casefold() not in self._taken)
            outputs.require_free(self._folder / name, outputs.MAP, "--map")
            self._taken.add(name.casefold())
            self._files[found, scorer] = self._folder / name
        return self._files[found, scorer]


def _distinct_names(folders: list[Path]) -> dict[Path | None, Path]:
    """The shortest endings that tell them apart."""
    parts = {folder: Path(os.path.abspath(folder)).parts[1:] for folder in folders}
    distinct = len(set(parts.values()))
    length = next(length for length in count(1) if len({each[-length:] for each in parts.values()}) == distinct)
    return {folder: Path(*each[-length:]) for folder, each in parts.items()}


def _short_name(model: str) -> str:
    """Shorten a model's path, as from `runs/mine/model` to `mine`."""
    parts = [part for part in Path(model).parts if not re.fullmatch(r"model(\.json|\.safetensors)?|\W+", part)]
    return re.sub(r"[^\w.-]", "_", parts[-1]) if parts else "model"


def _draw(file: Path, pixels: np.ndarray, local: QualityMap, title: str) -> None:
    """A PNG of the image, the map over it, and any weights over it."""
    scale = _LONGER_SIDE / max(pixels.shape[:2])
    height, width = (max(round(side * scale), 1) for side in pixels.shape[:2])
    image = Image.fromarray(pixels).resize((width, height), Image.Resampling.LANCZOS, reducing_gap=2)
    layers = [(local.quality, "RdYlBu", local.limits, f"{local.label}: red is bad, blue is good")]
    if local.weight is not None:
        layers.append((local.weight, "inferno", (0.0, 3.0), "weight, as a multiple of the mean"))

    panel_count, stacked = len(layers) + 1, width > 2 * height
    rows, columns = (panel_count, 1) if stacked else (1, panel_count)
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
