"""Finds a database's files by the end of their paths, whatever the letter case, top folder or stray files."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.io

from tfds_builders.archives import DatabaseError, Member

_Parts = tuple[str, ...]


class NotFoundError(DatabaseError):
    """A score file is not among the files."""


def _parts(path: str) -> _Parts:
    """Folders lose their spaces and underscores, since copies have `Part 1`, `Part1` and `Part_1`."""
    *folders, name = path.replace("\\", "/").casefold().split("/")
    return (*(re.sub("[ _]", "", folder) for folder in folders if folder not in {"", "."}), name)


class Tree:
    def __init__(self, files: Iterable[Member]) -> None:
        self._by_name: dict[str, dict[_Parts, Member]] = defaultdict(dict)
        for file in files:
            parts = _parts(file.path)
            if "macosx" not in parts:
                self._by_name[parts[-1]].setdefault(parts, file)
        self._root: _Parts = ()

    def _matches(self, path: str) -> list[tuple[_Parts, Member]]:
        """Shallowest first."""
        ending = _parts(path)
        found = [item for item in self._by_name.get(ending[-1], {}).items() if item[0][-len(ending) :] == ending]
        return sorted(found, key=lambda item: (len(item[0]), item[0]))

    def enter(self, landmark: str, database: str) -> None:
        """Keep to the folder that holds `landmark`, so that a database beside it lends no file of the same name."""
        found = self._matches(landmark)
        found = [item for item in found if any(database in part for part in item[0])] or found
        if not found:
            raise NotFoundError(f"{landmark} is not there")
        if len(found) > 1 and len(found[0][0]) == len(found[1][0]):
            raise DatabaseError(f"There are both {found[0][1].path} and {found[1][1].path}. Name the folder of one.")
        self._root = found[0][0][: -len(_parts(landmark))]

    def find(self, path: str, *, anywhere: bool = False) -> Member | None:
        root = () if anywhere else self._root
        return next((file for parts, file in self._matches(path) if parts[: len(root)] == root), None)

    def read(self, path: str, *, anywhere: bool = False) -> bytes:
        if (file := self.find(path, anywhere=anywhere)) is None:
            raise NotFoundError(f"{path} is not there")
        return file.read()

    def words(self, path: str) -> list[list[str]]:
        """Each line that is not empty, split at white space."""
        return [words for line in self.read(path).decode("utf-8-sig").splitlines() if (words := line.split())]

    def table(self, path: str) -> list[dict[str, str]]:
        return list(csv.DictReader(io.StringIO(self.read(path).decode("utf-8-sig"), newline="")))

    def matlab(self, path: str, variable: str, *, anywhere: bool = False) -> list[Any]:
        """A MATLAB row, column or cell array as a list."""
        content = scipy.io.loadmat(io.BytesIO(self.read(path, anywhere=anywhere)), squeeze_me=True)
        return [np.asarray(value).item() for value in np.ravel(content[variable])]
