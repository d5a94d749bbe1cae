"""Where `jiqa score --map` puts its pictures."""

import logging
import re
from collections.abc import Iterable
from itertools import count
from pathlib import Path

import numpy as np

from jiqa.errors import InputError, printable
from jiqa.scoring.inputs import Pair
from jiqa.scoring.map_pictures import write_map
from jiqa.scoring.scorer import Scorer

log = logging.getLogger(__name__)


class MapFolder:
    """Holds IMAGE.MODEL.png under each image's relative name, numbered where two would clash."""

    def __init__(self, folder: Path, scorers: list[Scorer], searched: Iterable[Path]) -> None:
        unable = [scorer.name for scorer in scorers if not scorer.has_map]
        if len(unable) == len(scorers):
            raise InputError(f"{unable[0]} judges an image as a whole, and so has no map. Leave out --map.")
        for name in unable:
            log.warning("%s judges an image as a whole, and so has no map.", printable(name))
        if inside := [path for path in searched if path.is_dir() and folder.resolve().is_relative_to(path.resolve())]:
            raise InputError(f"Maps in {folder} would be scored with {inside[0]} next time. Put --map outside it.")
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._taken = folder, set[str]()

    def write(self, scorer: Scorer, relative: Path, pair: Pair, score: float) -> None:
        if scorer.has_map and isinstance(pair.pixels, np.ndarray):
            model = _short_name(scorer.name)
            names = (f"{relative}.{model}{f'-{number}' * (number > 1)}.png" for number in count(1))
            name = next(name for name in names if name.casefold() not in self._taken)
            self._taken.add(name.casefold())
            local = scorer.quality_map(pair.pixels, pair.reference)
            write_map(self._folder / name, pair.pixels, local, f"{model}: {score:.4g}")


def _short_name(model: str) -> str:
    """Of `runs/mine/model`, `mine`."""
    parts = [part for part in Path(model).parts if not re.fullmatch(r"model(\.json|\.safetensors)?|\W+", part)]
    return re.sub(r"[^\w.-]", "_", parts[-1]) if parts else "model"
