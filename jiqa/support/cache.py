"""Arrays that are slow to compute, kept on disk for the next run. Damage or a read-only disk only costs time."""

import hashlib
import io
import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jiqa.support.files import write_whole

if TYPE_CHECKING:
    import numpy as np

MAX_BYTES = 20 * 10**9  # of each namespace
_BLOCK = 4096  # the least that a file takes of a disk
_room: dict[Path, int] = {}  # the bytes that this process may add to a namespace before it counts them again


def cache_folder() -> Path:
    """Where jiqa keeps what it can make again."""
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jiqa"
    except RuntimeError:  # a user with no home gets a folder that cannot be made
        return Path(os.devnull, "jiqa")


def cached(namespace: str, key: Any, compute: Callable[[], Any]) -> "np.ndarray":
    """`compute()` as an array, computed once for each key.

    `key` is any JSON value, and holds all that the result depends on. `namespace` ends in a version, which is raised
    when the computation changes.
    """
    found = lookup(namespace, key)
    return store(namespace, key, compute()) if found is None else found


def lookup(namespace: str, key: Any) -> "np.ndarray | None":
    """The first half of `cached`, for a result that is computed asynchronously."""
    import numpy as np  # not needed for --help

    file = _file(namespace, key)
    with suppress(Exception), file.open("rb") as archive:  # a damaged one fails in its zip or its NumPy layer
        value = np.asarray(np.load(archive)["value"])  # the archive has a checksum
        with suppress(OSError):
            os.utime(file)
        return value
    return None


def store(namespace: str, key: Any, value: Any) -> "np.ndarray":
    """The second half of `cached`. The least recently used entries make room for the value."""
    import numpy as np

    np.savez(archive := io.BytesIO(), value=value)
    content = archive.getvalue()
    with suppress(OSError):
        _make_room(cache_folder() / namespace, max(len(content), _BLOCK))
        write_whole(_file(namespace, key), content)
    return np.asarray(value)


def _file(namespace: str, key: Any) -> Path:
    return cache_folder() / namespace / f"{hashlib.sha256(json.dumps(key).encode()).hexdigest()[:32]}.npz"


def _make_room(folder: Path, wanted: int) -> None:
    """Free a tenth of the limit at a time, so that a folder is not listed for every entry."""
    if _room.get(folder, 0) < wanted:
        _room[folder] = max(MAX_BYTES // 10, wanted)
        _trim(folder, MAX_BYTES - _room[folder])
    _room[folder] -= wanted


def _trim(folder: Path, most_bytes: int) -> None:
    entries = []
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):  # another process has just deleted it
                status = os.stat(file := os.path.join(parent, name))
                entries.append((status.st_mtime_ns, max(status.st_size, _BLOCK), file))
    total = 0
    for _, size, file in sorted(entries, reverse=True):
        total += size
        if total > most_bytes:
            Path(file).unlink(missing_ok=True)
