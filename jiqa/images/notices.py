"""Warnings about what an image holds and its score leaves out."""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

_NAMED = 5  # of each kind; the rest are counted


class ImageWarning(UserWarning):
    """Something in an image was set aside, and could have changed the answer."""


class LeftOut(StrEnum):
    """The kinds of notice which say that a part of an image was not scored. Under a threshold, each is a failure."""

    FRAMES = "pages and frames"
    BANDS = "bands"
    BITS = "lost bits"
    GAIN_MAP = "gain maps"


class Notice(NamedTuple):
    kind: str  # as in "12 more warnings about ..."
    text: str


class Notices:
    """Gives each warning once. Use it as a context manager, which reports the counts at its end."""

    def __init__(self) -> None:
        self._seen: dict[str, set[int]] = defaultdict(set)

    def add(self, notices: Iterable[Notice]) -> None:
        for kind, text in notices:
            seen = self._seen[kind]
            if hash(text) not in seen and len(seen) < _NAMED:
                warnings.warn(text, ImageWarning, stacklevel=2)
            seen.add(hash(text))

    def __enter__(self) -> "Notices":
        return self

    def __exit__(self, *_: object) -> None:
        for kind, seen in self._seen.items():
            if len(seen) > _NAMED:
                warnings.warn(f"... and {len(seen) - _NAMED:,} more warnings about {kind}.", ImageWarning, stacklevel=2)
