"""Where `jiqa score --map` puts its pictures."""

import logging
import os
import re
from collections.abc import Iterable
from itertools import chain, count
from pathlib import Path

from jiqa.cli.paths import Found
from jiqa.scoring.inputs import Pair
from jiqa.scoring.map_pictures import write_map
from jiqa.scoring.scorer import Scorer, worst_form
from jiqa.support import outputs
from jiqa.support.errors import InputError, printable

log = logging.getLogger(__name__)


class MapFolder:
    """Holds IMAGE.MODEL.png under each image's relative name; of several folders, also under that folder's name."""

    def __init__(self, folder: Path, scorers: list[Scorer], searched: Iterable[Path]) -> None:
        unable = [scorer.name for scorer in scorers if not scorer.has_map]
        if len(unable) == len(scorers):
            raise InputError(f"{unable[0]} judges an image as a whole, and so has no map. Leave out --map.")
        for name in unable:
            log.warning("%s judges an image as a whole, and so has no map.", printable(name))
        folders = [path for path in searched if path.is_dir()]
        if inside := [path for path in folders if folder.resolve().is_relative_to(path.resolve())]:
            raise InputError(f"Maps in {folder} would be scored with {inside[0]} next time. Put --map outside it.")
        self._folder = folder
        self._scorers = [scorer for scorer in scorers if scorer.has_map]
        self._prefixes = _distinct_names(folders) if len(folders) > 1 else {}
        self._files: dict[tuple[Found, Scorer], Path] = {}
        self._taken: set[str] = set()
        folder.mkdir(parents=True, exist_ok=True)

    def reserve(self, images: Iterable[Found]) -> None:
        """Check the files to be written now, so that a conflict is reported before any work."""
        for found in images:
            for scorer in self._scorers:
                self._file(found, scorer)

    def write(self, scorer: Scorer, found: Found, pair: Pair, score: float) -> None:
        if scorer.has_map:
            taken = worst_form(scorer, pair)
            title = f"{_short_name(scorer.name)}: {score:.4g}"
            write_map(self._file(found, scorer), taken.image.shown(), scorer._map(taken), title)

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
