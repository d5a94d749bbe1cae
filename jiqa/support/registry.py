"""Named things that users may add to: networks, methods, readouts, optimisers and scorers."""

import functools
import importlib
import os
import runpy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from jiqa.support.errors import InputError

Entry = TypeVar("Entry")
ENTRY_POINTS = "jiqa.plugins"
VARIABLE = "JIQA_PLUGINS"


class Registry(Mapping[str, Entry]):
    """A built-in name keeps its meaning. Any other may be registered again, as when a config file runs twice.

    Installed plug-ins are loaded only once a name is missed, or all names are listed.
    """

    def __init__(self, kind: str, built_in: Mapping[str, Entry]) -> None:
        self._kind = kind
        self._entries = dict(built_in)
        self.origins: dict[str, str] = {}  # of the users' names: the module or file that registered each
        _registries.append(self)

    def register(self, name: str, entry: Entry, origin: str = "") -> None:
        if name in self._entries and name not in self.origins:
            raise InputError(f"jiqa has its own {self._kind} '{name}'. Choose another name.")
        self._entries[name] = entry
        self.origins[name] = origin

    def __getitem__(self, name: str) -> Entry:
        if name not in self._entries:
            load_plugins()
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        load_plugins()
        return iter(self._entries)

    def __len__(self) -> int:
        return len(list(iter(self)))


_registries: list[Registry[Any]] = []
_started: set[str] = set()  # a plug-in may itself look a name up


def registered_by_plugins() -> list[str]:
    load_plugins()
    return [f"{registry._kind} {name}" for registry in _registries for name in registry.origins]


def load_plugins() -> None:
    """Run each entry point, and each module or file that the environment names, once."""
    named = [name.strip() for name in os.environ.get(VARIABLE, "").split(",") if name.strip()]
    for name in [*_entry_points(), *named]:
        if name in _started:
            continue
        _started.add(name)
        try:
            _run(name)
        except Exception as error:  # the user's own code
            _started.remove(name)
            fix = f"Correct it, or take it out of {VARIABLE}" if name in named else "Correct or uninstall it"
            raise InputError(f"The plug-in {name} failed ({type(error).__name__}: {error}). {fix}.") from error


@functools.cache
def _entry_points() -> list[str]:
    from importlib import metadata  # slow to import

    return [point.value for point in metadata.entry_points(group=ENTRY_POINTS)]


def _run(name: str) -> None:
    """`FILE.py`, `MODULE`, or `MODULE:FUNCTION`."""
    if name.endswith(".py"):
        runpy.run_path(str(Path(name).expanduser()))
        return
    module, _, function = name.partition(":")
    imported = importlib.import_module(module.strip())
    if function:
        getattr(imported, function.strip())()
