"""Named things that users may add to: networks, methods, readouts and scorers."""

from collections.abc import Iterator, Mapping
from typing import TypeVar

from jiqa.errors import InputError

Entry = TypeVar("Entry")


class Registry(Mapping[str, Entry]):
    """A built-in name keeps its meaning. Any other may be registered again, as when a config file runs twice."""

    def __init__(self, kind: str, built_in: Mapping[str, Entry]) -> None:
        self._kind = kind
        self._built_in = frozenset(built_in)
        self._entries = dict(built_in)

    def register(self, name: str, entry: Entry) -> None:
        if name in self._built_in:
            raise InputError(f"jiqa has its own {self._kind} '{name}'. Choose another name.")
        self._entries[name] = entry

    def __getitem__(self, name: str) -> Entry:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)
