"""Scores folders of encodes, on the originals that all of them have."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jiqa.evaluation.encoders import Encodes
from jiqa.images.folders import find_images
from jiqa.images.references import References
from jiqa.scoring.scorer import Scorer
from jiqa.scoring.stream import score_stream
from jiqa.support import progress
from jiqa.support.errors import InputError, listing

log = logging.getLogger(__name__)


class ScoredFolders(NamedTuple):
    folders: list[Encodes]
    originals: list[Path]
    failures: list[str]


def score_encodes(
    folders: Sequence[Path], originals: Path, scorers: Mapping[str, Scorer], suffixes: Sequence[str] = ()
) -> ScoredFolders:
    """An original that one folder lacks, or that one scorer refuses, is left out of all: means must be of one set."""
    _check_folders(folders, originals)
    references = References(originals, suffixes)
    failures: list[str] = []
    matched = [_by_original(folder, references, failures) for folder in folders]
    wanted = sorted(set().union(*matched))
    for folder, files in zip(folders, matched, strict=True):
        failures += [f"{folder} has no encode of {original}. Add it." for original in wanted if original not in files]
    if originals.is_dir() and (unused := len(set(find_images(originals)) - set(wanted))):
        log.warning("%d image(s) in %s have no encode in any folder.", unused, originals)
    shared = [original for original in wanted if all(original in files for files in matched)]

    # An original's encodes follow each other, so that LPIPS and DISTS compute its features once.
    pairs = [(files[original], original) for original in shared for files in matched]
    table = _measured(pairs, list(scorers.values()), failures).reshape(len(shared), len(folders), 1 + len(scorers))
    is_whole = ~np.isnan(table).any(axis=(1, 2))
    kept = [original for original, keep in zip(shared, is_whole, strict=True) if keep]
    failures = list(dict.fromkeys(failures))
    if not kept:
        raise InputError(f"No original could be compared in all of the folders.{listing(failures)}")
    scored = [
        Encodes(str(folder), [files[original] for original in kept], rates, dict(zip(scorers, scores, strict=True)))
        for folder, files, (rates, *scores) in zip(folders, matched, table[is_whole].transpose(1, 2, 0), strict=True)
    ]
    return ScoredFolders(scored, kept, failures)


def _check_folders(folders: Sequence[Path], originals: Path) -> None:
    seen = set()
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Name folders of encodes, or use `jiqa score` for a file.")
        if folder.resolve() in seen:
            raise InputError(f"{folder} is named twice. Name each folder once.")
        seen.add(folder.resolve())
        if folder.resolve() in originals.resolve().parents:
            raise InputError(f"{folder} holds the originals too. Keep those outside the folders of encodes.")


def _by_original(folder: Path, references: References, failures: list[str]) -> dict[Path, Path]:
    files = list(find_images(folder))
    if not files:
        raise InputError(f"{folder} holds no image files. Check the path.")
    found: dict[Path, Path] = {}
    for file in files:
        original = references.of(file, folder)
        if isinstance(original, InputError):
            failures.append(str(original))
        elif found.setdefault(original, file) != file:
            raise InputError(
                f"{found[original]} and {file} are both of {original}. Give each encoder and setting a folder of its "
                f"own, and name them all, as in {folder}{os.sep}*."
            )
    return found


def _measured(pairs: list[tuple[Path, Path]], scorers: list[Scorer], failures: list[str]) -> np.ndarray:
    """For each encode, its bits per pixel and its scores, with NaN for what failed."""
    rows = []
    scored = progress.bar(score_stream(scorers, pairs), "Scoring", len(pairs), unit=" images")
    for row, (file, _) in zip(scored, pairs, strict=True):
        errors = [row.reference_error] if row.reference_error else row.errors  # even where no model needs it
        failures += map(str, errors)
        if errors or not row.size:
            rows.append([math.nan] * (1 + len(scorers)))
        else:
            rows.append([8 * file.stat().st_size / math.prod(row.size), *(outcome.score for outcome in row.outcomes)])
    return np.array(rows)
