"""From the names in a table to files on disk."""

import os
import re
import unicodedata
from collections import defaultdict
from functools import cached_property
from pathlib import Path

from jiqa.data.images import find_images, has_image_suffix
from jiqa.data.tables.options import option

_SEARCH_DEPTH = 3
_ABSOLUTE = re.compile(r"/|[A-Za-z]:/")


def _parts(path: str) -> list[str]:
    return [part for part in unicodedata.normalize("NFC", path).casefold().split("/") if part not in {"", "."}]


class Locator:
    """Takes a name as it stands where that file exists, and otherwise the one file below the folder that fits it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._root = os.path.abspath(folder).rstrip(os.sep) + os.sep

    def find(self, written: str) -> str:
        """The file's path from the folder, with forward slashes. A LookupError says why there is none."""
        name = written.replace("\\", "/")
        for spelling in (written, name):
            if os.path.isfile(path := os.path.normpath(os.path.join(self._root, spelling))):
                return path.removeprefix(self._root).replace(os.sep, "/")
        found = self._matches(name)
        if not found:
            raise LookupError(f"'{written}' is not in {self._root}; correct it, or set {option('image_folder')}")
        if len(found) > 1:
            raise LookupError(f"'{written}' may be {found[0]} or {found[1]}; choose with {option('image_folder')}")
        return found[0]

    def _matches(self, name: str) -> list[str]:
        wanted = _parts(name)
        if not wanted:
            return []
        if not _ABSOLUTE.match(name):
            return self._by_whole_path.get("/".join(wanted)) or self._by_ending.get("/".join(wanted), [])
        # A path on another machine: the longest ending of it that exists here.
        endings = ["/".join(wanted[start:]) for start in range(len(wanted))]
        return next(filter(None, map(self._by_whole_path.get, endings)), [])

    @cached_property
    def _by_whole_path(self) -> dict[str, list[str]]:
        files: dict[str, list[str]] = defaultdict(list)
        for file in find_images(Path(self._root), depth=_SEARCH_DEPTH):
            name = str(file).removeprefix(self._root).replace(os.sep, "/")
            files["/".join(_parts(name))].append(name)
        return files

    @cached_property
    def _by_ending(self) -> dict[str, list[str]]:
        """Under every ending of its path, with and without the extension."""
        files: dict[str, list[str]] = defaultdict(list)
        for whole, names in self._by_whole_path.items():
            parts = whole.split("/")
            for ending in ("/".join(parts[start:]) for start in range(len(parts))):
                files[ending] += names
                if not has_image_suffix(stem := ending.rpartition(".")[0]):
                    files[stem] += names
        return files
