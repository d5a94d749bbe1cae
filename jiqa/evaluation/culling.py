"""One self-contained page of photographs, worst first, for deciding which to keep."""

import base64
import io
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from jiqa.evaluation.report import render
from jiqa.images.raster import Raster
from jiqa.scoring.catalogue import describe_scale
from jiqa.scoring.scorer import Scorer
from jiqa.scoring.stream import ScoredImage
from jiqa.support.faults import FAULTS
from jiqa.support.files import write_whole

MOST_SHOWN = 10_000  # each takes about 12 KB of the page
_THUMBNAIL = (216, 144)
_DETAIL = 144
_LOOKED_OVER = 512  # the longer side at which the detail's place is chosen


class Pictures(NamedTuple):
    """A photograph's thumbnail and detail, as data URIs."""

    thumbnail: str
    detail: str
    size: tuple[int, int]  # the image's width and height
    corner: tuple[int, int]  # the detail's left and top


class _Entry(NamedTuple):
    name: str
    score: float
    pictures: Pictures
    fault: str  # empty where the model names no faults
    faults: dict[str, float]


def pictures_of(pixels: np.ndarray) -> Pictures:
    """A thumbnail, and the busiest part at full size: that is where the focus can be judged."""
    image = Image.fromarray(pixels)
    factor = max(max(image.size) // _LOOKED_OVER, 1)
    small = image.reduce(factor)
    x, y = (factor * place for place in _busiest(small, max(_DETAIL // factor, 1)))
    width, height = (min(_DETAIL, side) for side in image.size)
    left = min(max(x - width // 2, 0), image.width - width)
    top = min(max(y - height // 2, 0), image.height - height)
    detail = image.crop((left, top, left + width, top + height))
    small.thumbnail(_THUMBNAIL, Image.Resampling.LANCZOS)
    return Pictures(_uri(small, "WEBP", quality=70), _uri(detail, "WEBP", quality=90), image.size, (left, top))


def _busiest(image: Image.Image, cell: int) -> tuple[int, int]:
    """The middle of the cell with the most fine detail, as x and y."""
    luma = np.pad(np.asarray(image.convert("L"), np.float32), 1, "edge")
    curvature = np.abs(luma[:-2, 1:-1] + luma[2:, 1:-1] + luma[1:-1, :-2] + luma[1:-1, 2:] - 4 * luma[1:-1, 1:-1])
    cells = np.asarray(Image.fromarray(curvature).reduce(cell))
    row, column = np.unravel_index(cells.argmax(), cells.shape)
    return int(column * cell + cell // 2), int(row * cell + cell // 2)


def _uri(image: Image.Image, codec: str, quality: int) -> str:
    image.save(encoded := io.BytesIO(), codec, quality=quality, method=2)
    return f"data:image/{codec.lower()};base64,{base64.b64encode(encoded.getvalue()).decode()}"


class Page:
    """Gathers the rows of a stream whose first scorer this is, and keeps the pictures of the worst `MOST_SHOWN`."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        self._entries: list[_Entry] = []
        self._count = 0
        self.left_out: list[str] = []

    def pictures_of(self, image: Raster) -> Pictures:
        """The stream's `preview`."""
        return pictures_of(self._scorer.options.shown(image))

    def add(self, row: ScoredImage) -> None:
        outcome = row.outcomes[0]
        if outcome.error:
            self.left_out.append(str(outcome.error))
            return
        fault = outcome.details.get("fault") or "none" if self._scorer.names_faults else ""
        self._entries.append(_Entry(row.name, outcome.score, row.preview, fault, outcome.details.get("faults", {})))
        self._count += 1
        if len(self._entries) >= 2 * MOST_SHOWN:
            self._keep_the_worst()

    def write(self, file: Path, failures: Sequence[str]) -> None:
        self._keep_the_worst()
        counts = Counter(entry.fault for entry in self._entries)
        page = render(
            "culling.html",
            title=f"{self._count:,} image{'s' * (self._count != 1)}, worst first",
            model=self._scorer.name,
            scale=describe_scale(self._scorer.score_range, self._scorer.higher_is_better),
            digits=0 if self._scorer.score_range == (0, 100) else 4,
            entries=self._entries,
            is_cut=len(self._entries) < self._count,
            counts={fault: counts[fault] for fault in (*FAULTS, "none") if counts[fault]},
            failures=[*failures, *self.left_out],
        )
        write_whole(file, page)

    def _keep_the_worst(self) -> None:
        self._entries.sort(key=lambda entry: entry.score, reverse=not self._scorer.higher_is_better)
        del self._entries[MOST_SHOWN:]
