"""Pairs images with their references: one file for all, or a folder matched by relative name."""

import unicodedata
from collections import defaultdict
from pathlib import Path

from jiqa.data.images import find_images
from jiqa.errors import InputError


def _key(relative: Path) -> str:
    return unicodedata.normalize("NFC", relative.with_suffix("").as_posix()).casefold()


class References:
    def __init__(self, source: Path) -> None:
        if not source.exists():
            raise InputError(f"{source}: no such reference file or folder. Check the path.")
        self._source = source
        self._by_name: dict[str, list[Path]] = defaultdict(list)
        for file in find_images(source) if source.is_dir() else ():
            self._by_name[_key(file.relative_to(source))].append(file)

    def of(self, image: Path, relative: Path) -> Path | InputError:
        """The reference of an image that has this name within its own folder."""
        if not self._source.is_dir():
            return self._source
        found = self._by_name.get(_key(relative), []) if relative.name else []
        found = [file for file in found if file == self._source / relative] or found
        if len(found) == 1:
            return found[0]
        if found:
            return InputError(f"{image}: its reference may be {found[0]} or {found[1]}. Remove one of them.")
        return InputError(f"{image}: {self._source} has no reference named {_key(relative)}. Add it, or rename it.")
