"""The work of `jiqa score`: the stream over files, with their references, thresholds, maps and page."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import tee
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jiqa.images.references import References
from jiqa.scoring.scorer import Scorer
from jiqa.scoring.sources import STDIN, ImageFiles
from jiqa.scoring.stream import ScoredImage, score_stream
from jiqa.scoring.thresholds import Gate
from jiqa.support.errors import InputError

if TYPE_CHECKING:  # both are slow to import
    from jiqa.evaluation.culling import Page
    from jiqa.scoring.map_folder import MapFolder

log = logging.getLogger(__name__)

_THREADS_PER_CORE = 3  # some are waiting for the disk or for a metric, while the rest decode


class Finding(NamedTuple):
    row: ScoredImage | None  # None at the end, for what was never scored
    failures: list[str]


@dataclass(frozen=True)
class FileScoring:
    """Iterating over it does the work."""

    scorers: Sequence[Scorer]
    files: ImageFiles
    gate: Gate
    maps: "MapFolder | None"
    page: "Page | None"

    def __iter__(self) -> Iterator[Finding]:
        to_read, to_name = tee(self.files)
        pairs = ((found.file, self.gate.reference_of(found)) for found in to_read)
        preview = self.page.pictures_of if self.page else None
        rows = score_stream(
            self.scorers, pairs, preview=preview, keep_pairs=self.maps is not None, threads_per_core=_THREADS_PER_CORE
        )
        for row, found in zip(rows, to_name, strict=True):
            if self.maps:
                self.maps.write(found, row)
            if self.page:
                self.page.add(row)
            yield Finding(row, list(dict.fromkeys([*map(str, row.errors), *self.gate.failures(row)])))
        never_scored = list(self.gate.last_failures(self.files.passed_over))
        if self.page:
            self.page.left_out += never_scored
        yield Finding(None, never_scored)


def score_files(
    scorers: Sequence[Scorer],
    paths: Sequence[str],
    *,
    reference: Path | None = None,
    suffixes: Sequence[str] = (),
    thresholds: Sequence[float] = (),
    map_folder: Path | None = None,
    with_page: bool = False,
) -> FileScoring:
    """Check all that can be checked before any image is scored.

    Args:
        scorers: The first one decides the page's order.
        paths: Files, folders to search, and `-` for those that standard input lists.
        reference: One original, or a folder of them.
        suffixes: What to drop from names, to match them with those of the originals.
        thresholds: One for each scorer, or none.
        map_folder: Where to draw the maps.
        with_page: Whether to gather a page of thumbnails.
    """
    gate = Gate(thresholds, scorers, _references(scorers, reference, suffixes, has_thresholds=bool(thresholds)))
    files = ImageFiles(paths)
    maps = page = None
    if map_folder:
        from jiqa.scoring.map_folder import MapFolder

        maps = MapFolder(map_folder, scorers, map(Path, paths))
        if STDIN not in paths:
            maps.reserve(files)
    if with_page:
        from jiqa.evaluation.culling import Page

        page = Page(scorers[0])
    return FileScoring(scorers, files, gate, maps, page)


def _references(
    scorers: Sequence[Scorer], reference: Path | None, suffixes: Sequence[str], has_thresholds: bool
) -> References | None:
    if comparing := [scorer.name for scorer in scorers if scorer.needs_reference]:
        if not reference:
            raise InputError(f"{comparing[0]} compares images with their originals. Name those with --ref.")
        return References(reference, suffixes)
    if reference and has_thresholds:
        raise InputError(f"{scorers[0].name} would compare nothing with --ref. Add --model ssim, or leave --ref out.")
    if reference:
        log.warning("--ref is not used: %s needs no reference.", scorers[0].name)
    return None
