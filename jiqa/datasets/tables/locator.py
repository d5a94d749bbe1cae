"""From the names in a table to files on disk."""

import os
import re
from functools import cached_property
from pathlib import Path

from jiqa.datasets.tables.options import option
from jiqa.images.folders import has_image_suffix, search
from jiqa.images.loading import ImageFile
from jiqa.images.path_index import PathIndex, PathKey, endings, path_key

_SEARCH_DEPTH = 3
_ABSOLUTE = re.compile(r"/|[A-Za-z]:/")


def _folders(name: str) -> PathKey:
    return path_key(name.split("/"))[:-1]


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
        shorter, longer = sorted([self._found_as.get(file, name), name], key=lambda each: len(_folders(each)))
        if (folders := _folders(shorter)) and folders not in endings(_folders(longer)):
            raise LookupError(
                f"'{name}' and '{self._found_as[file]}' are both missing, and only {file} fits them; copy the images "
                "here with their folders"
            )
        self._found_as[file] = longer

    def _matches(self, name: str) -> list[str]:
        wanted = path_key(name.split("/"))
        if not wanted:
            return []
        if _ABSOLUTE.match(name):  # a path on another machine: the longest ending of it that exists here
            return next(iter(self._files.at_endings_of(wanted)), [])
        found = self._files.at(wanted) or self._files.ending_in(wanted)
        if has_image_suffix(wanted[-1]):  # a.jpg.png is another image than a.jpg
            return [file for file in found if path_key(file.split("/"))[-1] == wanted[-1]]
        return found

    @cached_property
    def _files(self) -> PathIndex[str]:
        files = search(Path(self._root), depth=_SEARCH_DEPTH).images
        names = (str(file).removeprefix(self._root).replace(os.sep, "/") for file in files)
        return PathIndex((path_key(name.split("/")), name) for name in names)
