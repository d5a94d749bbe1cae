"""Writes photographs at every level of a recipe's distortions, with a table of them and contact sheets."""

import csv
import io
import zlib
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from jiqa.data.images import load_image
from jiqa.data.policy import centre
from jiqa.data.threads import map_ahead
from jiqa.distortions import Distortion
from jiqa.files import spreadsheet_text, write_whole

TABLE = "distortions.csv"
_TILE, _GAP, _LABEL = 192, 4, 18


def folder_names(files: Sequence[Path]) -> list[str]:
    """Each file's stem, numbered where it would otherwise clash, also on a disk that ignores case."""
    names: dict[str, str] = {}
    for file in files:
        stem = file.stem.strip(". ") or "image"
        candidates = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
        name = next(name for name in candidates if name.casefold() not in names and name.casefold() != TABLE)
        names[name.casefold()] = name
    return list(names.values())


def write_graded(file: Path, folder: Path, distortions: Sequence[Distortion], seed: int) -> list[list[Any]]:
    """Fill `folder` from one photograph, and return its rows of the table."""
    original = load_image(file)
    _save(Image.fromarray(original), folder / "reference.png")
    levels = range(1, len(distortions[0].strengths) + 1)
    cases = [(distortion, level) for distortion in distortions for level in levels]

    def write(case: tuple[Distortion, int]) -> np.ndarray:
        distortion, level = case
        rng = np.random.default_rng(
            [seed, level, zlib.crc32(f"{file.name} {distortion.name}".encode(errors="replace"))]
        )
        pixels = distortion(original, rng, level)
        _save(Image.fromarray(pixels), folder / f"{distortion.name}_{level}.png")
        return centre(pixels, _TILE)  # cut out and not shrunk, which would hide the mild levels

    tiles = dict(zip(cases, map_ahead(write, cases), strict=True))
    rows = {d.name: [centre(original, _TILE), *(tiles[d, level] for level in levels)] for d in distortions}
    _save(_contact_sheet(rows), folder / "contact_sheet.png")
    # "./" keeps a name that starts like a formula usable as a path.
    start = folder.name if spreadsheet_text(folder.name) == folder.name else f"./{folder.name}"
    return [
        [f"{start}/{d.name}_{level}.png", f"{start}/reference.png", d.name, level, d.strengths[level - 1]]
        for d, level in cases
    ]


def write_table(out: Path, rows: Sequence[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([["image", "reference", "distortion", "level", "strength"], *rows])
    write_whole(out / TABLE, text.getvalue())


def _save(image: Image.Image, path: Path) -> None:
    encoded = io.BytesIO()
    image.save(encoded, "PNG", compress_level=1)
    write_whole(path, encoded.getvalue())


def _contact_sheet(rows: dict[str, list[np.ndarray]]) -> Image.Image:
    across, down = _TILE + _GAP, _TILE + _LABEL + _GAP
    sheet = Image.new("RGB", (across * max(map(len, rows.values())) + _GAP, down * len(rows) + _GAP), "white")
    for row, (name, tiles) in enumerate(rows.items()):
        for level, tile in enumerate(tiles):
            left, top = _GAP + level * across, _GAP + row * down
            ImageDraw.Draw(sheet).text((left, top), f"{name} {level}" if level else "reference", "black", font_size=13)
            sheet.paste(Image.fromarray(tile), (left, top + _LABEL))
    return sheet
