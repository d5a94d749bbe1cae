"""What `jiqa score --threshold` fails: an image that scores worse, and anything that was not compared in full."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from jiqa.images.notices import LeftOut
from jiqa.images.references import References
from jiqa.scoring.catalogue import describe_scale
from jiqa.scoring.scorer import Scorer
from jiqa.scoring.sources import Found
from jiqa.scoring.stream import ScoredImage
from jiqa.support.errors import InputError, printable

log = logging.getLogger(__name__)


class Gate:
    """With no thresholds, it fails nothing."""

    def __init__(self, thresholds: Sequence[float], scorers: Sequence[Scorer], references: References | None) -> None:
        if thresholds and len(thresholds) != len(scorers):
            counts = f"{len(scorers)} models and {len(thresholds)} thresholds"
            raise InputError(f"There are {counts}. Give one for each model.")
        self._limits = list(zip(scorers, thresholds, strict=False))
        for scorer, limit in self._limits:
            if not scorer.score_range[0] <= limit <= scorer.score_range[1]:
                scale = describe_scale(scorer.score_range, scorer.higher_is_better)
                raise InputError(f"--threshold {limit:g} is outside the scale of {scorer.name} ({scale}). Correct it.")
        self._references = references
        self._pairs: dict[Path, list[tuple[Path, Path]]] = defaultdict(list)  # by searched folder

    def reference_of(self, found: Found) -> Path | InputError | None:
        """Find an image's reference, and note that it has an encode."""
        reference = self._references.of(found.file, found.folder) if self._references else None
        if found.folder and isinstance(reference, Path):
            self._pairs[found.folder].append((found.file, reference))
        return reference

    def failures(self, row: ScoredImage) -> Iterator[str]:
        """Of one image."""
        for (scorer, limit), outcome in zip(self._limits, row.outcomes, strict=False):
            if outcome.score < limit if scorer.higher_is_better else outcome.score > limit:
                yield f"{row.name}: {scorer.name} gives {outcome.score:.6g}, worse than {limit:g}."
        if self._limits and (kinds := sorted({kind for kind, _ in row.notices if isinstance(kind, LeftOut)})):
            yield f"{row.name} fails the threshold, since a part was not scored: {', '.join(kinds)}."

    def last_failures(self, passed_over: Sequence[Path]) -> Iterator[str]:
        """Of what was never scored. Files that are named singly imply no others."""
        for searched, pairs in self._pairs.items():
            assert self._references
            for folder, originals in self._references.without_encode(searched, pairs).items():
                if self._limits:
                    yield from (f"{folder} has no encode of {original}. Add it." for original in originals)
                else:
                    log.warning("%s has no encode of %d original(s).", printable(str(folder)), len(originals))
        if self._limits:
            for file in passed_over:
                yield f"{file} fails the threshold, since it was not scored. Convert it, or move it out of the folder."
