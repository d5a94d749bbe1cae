"""Writes photographs at every level of a recipe's distortions, with a table of them and contact sheets."""

import csv
import io
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw
from PIL.PngImagePlugin import PngInfo

from jiqa.distortions import Distortion
from jiqa.images.loading import read_raster
from jiqa.images.notices import Notices
from jiqa.images.policy import centre
from jiqa.support import outputs
from jiqa.support.files import write_whole
from jiqa.support.parallel import map_ahead
from jiqa.support.text import spreadsheet_text

TABLE = "distortions.csv"
_REFERENCE = "reference.png"
_SHEET = "contact_sheet.png"
_TILE, _GAP, _LABEL = 192, 4, 18


def folder_names(files: Sequence[Path]) -> list[str]:
    """Each file's stem, numbered where it would otherwise clash, also on a disk that ignores case."""
    names: dict[str, str] = {}
    numbers: dict[str, Iterator[int]] = defaultdict(lambda: count(1))
    for file in files:
        stem = file.stem.strip(". ") or "image"
        candidates = (stem if number == 1 else f"{stem}-{number}" for number in numbers[stem.casefold()])
        name = next(name for name in candidates if name.casefold() not in names and name.casefold() != TABLE)
        names[name.casefold()] = name
    return list(names.values())


def require_free(out: Path, folders: Sequence[Path], distortions: Sequence[Distortion]) -> None:
    """Refuse to replace a file that this did not write."""
    outputs.require_free(out / TABLE, outputs.GRADED_TABLE, "--out")
    names = [_REFERENCE, _SHEET, *(_file_name(*case) for case in _cases(distortions))]
    for folder in folders:
        for name in names:
            outputs.require_free(folder / name, outputs.GRADED_IMAGE, "--out")


def _cases(distortions: Sequence[Distortion]) -> list[tuple[Distortion, int]]:
    return [(distortion, level) for distortion in distortions for level in range(1, len(distortion.strengths) + 1)]


def _file_name(distortion: Distortion, level: int) -> str:
    return f"{distortion.name}_{level}.png"


def write_graded(file: Path, folder: Path, distortions: Sequence[Distortion], seed: int) -> list[list[Any]]:
    """Fill `folder` from one photograph, and return its rows of the table."""
    raster = read_raster(file).checked()
    original = raster.as_learned()
    Notices().add(raster.notices())
    _save(Image.fromarray(original), folder / _REFERENCE)
    levels = range(1, len(distortions[0].strengths) + 1)
    cases = _cases(distortions)

    def write(case: tuple[Distortion, int]) -> np.ndarray:
        distortion, level = case
        rng = np.random.default_rng(
            [seed, level, zlib.crc32(f"{file.name} {distortion.name}".encode(errors="replace"))]
        )
        pixels = distortion(original, rng, level)
        _save(Image.fromarray(pixels), folder / _file_name(distortion, level))
        return centre(pixels, _TILE)  # cut out and not shrunk, which would hide the mild levels

    tiles = dict(zip(cases, map_ahead(write, cases), strict=True))
    rows = {d.name: [centre(original, _TILE), *(tiles[d, level] for level in levels)] for d in distortions}
    _save(_contact_sheet(rows), folder / _SHEET)
    # "./" keeps a name that starts like a formula usable as a path.
    start = folder.name if spreadsheet_text(folder.name) == folder.name else f"./{folder.name}"
    return [
        [f"{start}/{_file_name(d, level)}", f"{start}/{_REFERENCE}", d.name, level, d.strengths[level - 1]]
        for d, level in cases
    ]


def write_table(out: Path, rows: Sequence[Sequence[Any]]) -> None:
    """Earlier rows stay, except those of images that have just been written again."""
    table = out / TABLE
    _, *earlier = csv.reader(io.StringIO(table.read_text("utf-8", "replace") or "\n")) if table.is_file() else [[]]
    by_image = {row[0]: row for row in [*earlier, *rows] if row}
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([outputs.GRADED_HEADER.split(","), *by_image.values()])
    write_whole(table, text.getvalue())


def _save(image: Image.Image, path: Path) -> None:
    mark = PngInfo()
    mark.add_text("Software", "jiqa")
    encoded = io.BytesIO()
    image.save(encoded, "PNG", compress_level=1, pnginfo=mark)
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
