"""Pairs images with their references: one file for all, or a folder of them.

An image's reference is the one whose path within that folder is the longest ending of the image's own path.
"""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby, islice
from pathlib import Path

from jiqa.images.folders import Search, search
from jiqa.images.path_index import PathIndex, PathKey, endings, path_key
from jiqa.support.errors import InputError


def _key(path: Path) -> PathKey:
    """Without the extension."""
    return path_key((*path.parts[:-1], path.stem))


class References:
    """`suffixes` may end an image's name and not its reference's, as `_x4` does in `baby_x4.png`."""

    def __init__(self, source: Path, suffixes: Sequence[str] = ()) -> None:
        if not source.exists():
            raise InputError(f"{source}: no such reference file or folder. Check the path.")
        self._source = source
        self._suffixes = sorted(path_key(suffixes), key=len)[::-1]
        self._by_folder: dict[PathKey, list[Path]] = defaultdict(list)  # with those of its subfolders
        found = search(source) if source.is_dir() else Search(source)
        if found.faults:  # an original in there might be the right one
            raise InputError(found.faults[0])
        self._files = PathIndex((_key(file.relative_to(source)), file) for file in found.images)
        for file in (*found.images, *found.passed_over):
            key = _key(file.relative_to(source))
            for depth in range(len(key)):
                self._by_folder[key[:depth]].append(file)
        self._passed_over = set(found.passed_over)

    def of(self, image: Path, searched: Path | None = None) -> Path | InputError:
        """`searched` is the folder that it was found in, if it was. That matters only among the references' own."""
        if not self._source.is_dir():
            return self._source
        whole = Path(os.path.abspath(image))
        *folders, name = _key(whole)
        name = next((name.removesuffix(each) for each in self._suffixes if name.endswith(each) and name != each), name)
        matches = self._files.at_endings_of((*folders, name))
        namesakes = self._files.ending_in((name,))
        with_folder = f"{folders[-1]}/{name}"
        if not matches:
            fix = "Add it" if namesakes else "Add it, or name what follows it with --ignore-suffix"
            wanted = with_folder if namesakes else name
            return InputError(f"{image}: {self._source} has no reference named {wanted}. {fix}.")

        found = matches[0]
        if len(matches) > 1 and any(_is_same(file, image) for file in found):
            if not searched:
                return _ambiguous(image, image, matches[1][0], "Keep the references in a folder of their own")
            found = found if _is_same(searched, self._source) else matches[1]
        found = [file for file in found if file.name == image.name] or found
        if len(found) > 1:
            return _ambiguous(image, found[0], found[1], "Remove one of them")
        if self._lacks_its_own(whole, found[0], namesakes):
            return InputError(f"{image}: several references are named {name}, and none is {with_folder}. Add that one.")
        return found[0]

    def without_encode(self, searched: Path, pairs: Iterable[tuple[Path, Path]]) -> dict[Path, list[Path]]:
        """The references that a searched folder lacks, given the (image, reference) pairs that were found in it.

        A folder that is named as a subfolder of the references is held to that subfolder alone. If several of its own
        subfolders have encodes of one reference, each is taken for a setting, and held to all.
        """
        by_tree: dict[Path, set[Path]] = defaultdict(set)
        for image, reference in pairs if self._source.is_dir() else ():
            depth = len(reference.relative_to(self._source).parts)
            by_tree[searched.joinpath(*image.relative_to(searched).parts[:-depth])].add(reference)
        matched = set().union(*by_tree.values())
        if sum(map(len, by_tree.values())) == len(matched):
            by_tree = {searched: matched}
        missing = {tree: self._lacked(tree, own) for tree, own in by_tree.items()}
        return {tree: files for tree, files in missing.items() if files}

    def _lacked(self, tree: Path, matched: set[Path]) -> list[Path]:
        folders = _key(Path(os.path.abspath(tree), "image"))[:-1]
        scopes = (self._by_folder.get(ending, []) for ending in [*endings(folders), ()])
        wanted = next((files for files in scopes if files and matched.issubset(files)), [])
        # A raw file beside its JPEG is the same original.
        stems = {file.with_suffix("") for file in matched}
        return [
            file
            for file in wanted
            if file not in matched and not (file in self._passed_over and file.with_suffix("") in stems)
        ]

    def _lacks_its_own(self, image: Path, reference: Path, namesakes: Iterable[Path]) -> bool:
        """Whether it lies in a copy of the references' tree, in a subfolder that they do not have.

        `namesakes` are the references of its name, in the order of their folders.
        """
        folders = [folder for folder, _ in islice(groupby(file.parent for file in namesakes), 10)]
        if len(folders) == 1:
            return False
        depth = len(reference.relative_to(self._source).parts)
        return any(
            (above / folder.relative_to(self._source) / image.name).exists()
            for above in image.parents[depth : depth + 2]
            for folder in folders
            if not _is_same(above, self._source)
        )


def _ambiguous(image: Path, first: Path, second: Path, fix: str) -> InputError:
    return InputError(f"{image}: its reference may be {first} or {second}. {fix}.")


def _is_same(first: Path, second: Path) -> bool:
    return os.path.abspath(first) == os.path.abspath(second)
