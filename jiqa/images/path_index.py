"""Matches paths by their endings, whatever their case or Unicode form."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Generic, TypeVar

from jiqa.images.folders import has_image_suffix

Item = TypeVar("Item")
PathKey = tuple[str, ...]


def path_key(parts: Iterable[str]) -> PathKey:
    """A path's parts, in the form in which they are compared."""
    return tuple(unicodedata.normalize("NFC", part).casefold() for part in parts if part not in {"", "."})


def endings(key: PathKey) -> list[PathKey]:
    """The longest first."""
    return [key[start:] for start in range(len(key))]


class PathIndex(Generic[Item]):
    """Items by their paths. The time of a look-up does not grow with their number, and matches keep their order."""

    def __init__(self, entries: Iterable[tuple[PathKey, Item]]) -> None:
        self._entries = list(entries)
        self._by_path: dict[PathKey, list[Item]] = defaultdict(list)
        for key, item in self._entries:
            self._by_path[key].append(item)

    def at(self, key: PathKey) -> list[Item]:
        return self._by_path.get(key, [])

    def at_endings_of(self, key: PathKey) -> list[list[Item]]:
        """The items at each ending of this path that has any, the longest first. `a/b.png` finds `b.png`."""
        return [items for ending in endings(key) if (items := self.at(ending))]

    def ending_in(self, key: PathKey) -> list[Item]:
        """The items whose paths end in this one, which may lack its extension. `b.png` and `b` find `a/b.png`."""
        return self._by_ending.get(key, [])

    @cached_property
    def _by_ending(self) -> dict[PathKey, list[Item]]:
        found = defaultdict(list)
        for key, item in self._entries:
            for ending in endings(key):
                found[ending].append(item)
                if has_image_suffix(ending[-1]):
                    found[*ending[:-1], ending[-1].rpartition(".")[0]].append(item)
        return found
