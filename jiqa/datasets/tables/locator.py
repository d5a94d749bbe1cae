"""From the names in a table to files on disk."""

import os
import re
import unicodedata
from collections import defaultdict
from functools import cached_property
from pathlib import Path

from jiqa.datasets.tables.options import option
from jiqa.images.folders import has_image_suffix, search
from jiqa.images.loading import ImageFile

_SEARCH_DEPTH = 3
_ABSOLUTE = re.compile(r"/|[A-Za-z]:/")


def path_parts(path: str) -> list[str]:
    return [part for part in unicodedata.normalize("NFC", path).casefold().split("/") if part not in {"", "."}]


class Missing(LookupError):
    """There is no such file."""


class Locator:
    """Takes a name as it stands where that file exists, and otherwise the one file below the folder that fits it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._root = os.path.abspath(folder).rstrip(os.sep) + os.sep
        self._found_as: dict[str, str] = {}  # the longest name that each file was found by a search for

    def find(self, written: str) -> str:
        """The file's path from the folder, with forward slashes. A LookupError says why there is none."""
        name = written.replace("\\", "/")
        for spelling in (written, name):
            if os.path.isfile(path := os.path.normpath(os.path.join(self._root, spelling))):
                if path.startswith(self._root) or os.path.isabs(spelling):
                    return path.removeprefix(self._root).replace(os.sep, "/")
                return os.path.relpath(path, self._root).replace(os.sep, "/")  # so that the project can be moved
        found = self._matches(name)
        if not found:
            raise Missing(f"'{written}' is not in {self._root}")
        if len(found) > 1:
            raise LookupError(f"'{written}' may be {found[0]} or {found[1]}; choose with {option('image_folder')}")
        self._claim(found[0], name)
        return found[0]

    def file(self, name: str) -> ImageFile:
        """The file for a name that `find` returned."""
        return self.folder / name

    def _claim(self, file: str, name: str) -> None:
        """Two names of different folders cannot both mean one file."""
        shorter, longer = sorted([self._found_as.get(file, name), name], key=lambda each: len(path_parts(each)))
        folders = path_parts(shorter)[:-1]
        if folders and path_parts(longer)[:-1][-len(folders) :] != folders:
            raise LookupError(
                f"'{name}' and '{self._found_as[file]}' are both missing, and only {file} fits them; copy the images "
                "here with their folders"
            )
        self._found_as[file] = longer

    def _matches(self, name: str) -> list[str]:
        wanted = path_parts(name)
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
        for file in search(Path(self._root), depth=_SEARCH_DEPTH).images:
            name = str(file).removeprefix(self._root).replace(os.sep, "/")
            files["/".join(path_parts(name))].append(name)
        return files

    @cached_property
    def _by_ending(self) -> dict[str, list[str]]:
        """Index the files by every ending of their paths, with and without the extension."""
        files: dict[str, list[str]] = defaultdict(list)
        for whole, names in self._by_whole_path.items():
            parts = whole.split("/")
            for ending in ("/".join(parts[start:]) for start in range(len(parts))):
                files[ending] += names
                if not has_image_suffix(stem := ending.rpartition(".")[0]):
                    files[stem] += names
        return files
