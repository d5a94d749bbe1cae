"""The files in a folder, a zip or a tar. Members are read in place: no name in an archive is ever written to."""

import functools
import io
import os
import shutil
import tarfile
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

_ARCHIVE_SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".rar", ".7z")
_SEVEN_ZIP = "7z x {} -oFOLDER"
_UNREADABLE = {
    b"Rar!": "a rar archive, which cannot be read here. Unpack it with `unrar x {} FOLDER/` or official 7-Zip (not "
    "bsdtar, which is reported to damage images silently), giving the password if it asks",
    b"7z\xbc\xaf": f"a 7z archive, which cannot be read here. Unpack it with `{_SEVEN_ZIP}`",
}


class DatabaseError(ValueError):
    """A database's files are missing or unusable. The message says what to do."""


class Member(NamedTuple):
    path: str
    size: int
    read: Callable[[], bytes]


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(_ARCHIVE_SUFFIXES) and not path.name.startswith(".") and path.is_file()


def members(source: Path, open_files: ExitStack) -> list[Member]:
    """A folder's files, an archive's, or the one file itself."""
    if source.is_dir():
        return _folder_members(source)
    with source.open("rb") as file:
        start = file.read(4)
    if start in _UNREADABLE:
        raise DatabaseError(f"{source} is {_UNREADABLE[start].format(source.name)}, and then name FOLDER instead.")
    name = source.name.lower()
    if name.endswith((".xlsx", ".csv", ".mat")):
        return [Member(source.name, source.stat().st_size, source.read_bytes)]
    try:
        return _zip_members(source, open_files) if start.startswith(b"PK") else _tar_members(source, open_files)
    except (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error) as error:
        raise DatabaseError(f"{source} is not a whole zip or tar archive. Download it again.") from error


def _folder_members(folder: Path) -> list[Member]:
    """Paths start with the folder's own name, which may be part of the layout."""
    found, visited, above = [], set(), os.path.dirname(os.path.abspath(folder))
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:
            folders.clear()
            continue
        visited.add(real)
        files = (Path(parent, name) for name in names)
        found += [Member(os.path.relpath(f, above), f.stat().st_size, f.read_bytes) for f in files if f.is_file()]
    return found


def _zip_members(source: Path, open_files: ExitStack) -> list[Member]:
    archive = open_files.enter_context(zipfile.ZipFile(source))
    entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    if any(entry.flag_bits & 1 for entry in entries):
        raise DatabaseError(
            f"{source} has a password. Unpack it with `{_SEVEN_ZIP.format(source.name)}`, giving the password that "
            "its authors sent you, and then name FOLDER instead."
        )
    return [Member(entry.filename, entry.file_size, functools.partial(archive.read, entry)) for entry in entries]


def _tar_members(source: Path, open_files: ExitStack) -> list[Member]:
    archive = open_files.enter_context(tarfile.open(source))  # noqa: SIM115
    entries = [entry for entry in archive if entry.isfile()]
    stream: Any = archive.fileobj
    if not isinstance(stream, io.BufferedReader):  # compressed: each seek backwards would start from the top
        stream.seek(0)
        shutil.copyfileobj(stream, stream := open_files.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
    lock = threading.Lock()

    def read(entry: tarfile.TarInfo) -> bytes:
        with lock:
            stream.seek(entry.offset_data)
            return bytes(stream.read(entry.size))

    return [Member(entry.name, entry.size, functools.partial(read, entry)) for entry in entries]
