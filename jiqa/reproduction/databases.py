"""Where the databases that a paper needs are, from `--data NAME=PATH`."""

from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

from jiqa.datasets.opening import DATABASES
from jiqa.experiment.testing import names_a_table
from jiqa.support.errors import InputError, choices

SOURCES = "sources"  # any folder of photographs, in Waterloo's place


class Empty(Exception):
    """Why a cell or a plot cannot be filled."""


def database_of(spelling: str) -> str:
    return spelling.partition("/")[0]


class Databases:
    """Those that are named; or if none is, those that have been prepared."""

    def __init__(self, named: Sequence[str]) -> None:
        self._paths: dict[str, str] = {}
        self.stand_ins: dict[str, str] = {}  # a table or a folder in a database's place
        self._takes_any_prepared = not named
        self._prepared: dict[str, bool] = {}
        self._checked: set[str] = set()
        for spelling in named:
            name, _, path = spelling.partition("=")
            if name not in {*DATABASES, SOURCES}:
                raise InputError(f"--data {spelling}: write NAME=PATH. {choices(name, [*DATABASES, SOURCES])}")
            if (path or name == SOURCES) and not (path and Path(path).expanduser().exists()):
                raise InputError(f"--data {spelling}: no such file or folder. Check the path.")
            is_stand_in = name == SOURCES or names_a_table(path)
            name = "waterloo" if name == SOURCES else name
            if name in self._paths or name in self.stand_ins:
                raise InputError(f"--data names {name} twice. Leave one out.")
            (self.stand_ins if is_stand_in else self._paths)[name] = path and str(Path(path).expanduser())

    def has(self, spelling: str) -> bool:
        name = database_of(spelling)
        if name in self.stand_ins or self._paths.get(name):
            return True
        return (name in self._paths or self._takes_any_prepared) and self._is_prepared(spelling)

    def require(self, spellings: Iterable[str]) -> None:
        if missing := sorted({database_of(spelling) for spelling in spellings if not self.has(spelling)}):
            raise Empty(f"It needs {' and '.join(missing)}. Add {' '.join(f'--data {name}=PATH' for name in missing)}.")

    def place(self, spelling: str) -> str:
        """As a config should name it. A database goes by its name alone, so that its files may move."""
        self.require([spelling])
        return self.stand_ins.get(database_of(spelling), spelling)

    def prepare(self, *places: Iterable[str]) -> None:
        from jiqa.datasets.databases import prepare  # slow to import

        for place in chain(*places):
            if (path := self._paths.get(database_of(place))) and place not in {
                *self._checked,
                *self.stand_ins.values(),
            }:
                prepare(place, path)
                self._checked.add(place)

    def _is_prepared(self, spelling: str) -> bool:
        from jiqa.datasets.databases import is_prepared  # slow to import

        if spelling not in self._prepared:
            self._prepared[spelling] = is_prepared(spelling)
        return self._prepared[spelling]
