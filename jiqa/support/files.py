"""Writing files so that an interruption leaves the old content or the new, never a part."""

import errno
import json
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from filelock import BaseFileLock

_LONGEST_NAME = 150


def write_whole(path: Path, content: str | bytes) -> None:
    """A link is followed, and a file keeps its mode and owner. A pipe, a device, stdout or stderr is written to."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with naming_errors(path):
        before = path.stat() if path.exists() else None
        if before and (descriptor := _standard_stream(before)):
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(data)
        elif before and not stat.S_ISREG(before.st_mode):
            path.write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data, before)


def _standard_stream(file: os.stat_result) -> int:
    """1 or 2 if stdout or stderr goes to this file, as with `/dev/stdout > log`. Replacing it would lose their text."""
    for descriptor in (1, 2):
        with suppress(OSError):  # it is closed
            if os.path.samestat(file, os.fstat(descriptor)):
                return descriptor
    return 0


def _replace(path: Path, data: bytes, before: os.stat_result | None) -> None:
    if path.is_symlink():
        raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name[-60:]}.partial")
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600 if before else 0o666)) as file:
            if before and hasattr(os, "chown"):
                for owner in ((-1, before.st_gid), (before.st_uid, -1)):
                    with suppress(OSError):  # only root may give a file away
                        os.chown(draft, *owner)
            if before:
                with suppress(PermissionError):  # some shared disks have no modes
                    draft.chmod(stat.S_IMODE(before.st_mode))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def naming_errors(path: Path) -> Iterator[None]:
    """Add the file's name to the error of a failed write, which has none."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error


def write_json(path: Path, value: Any) -> None:
    import msgspec  # not needed for --help

    write_whole(path, json.dumps(msgspec.to_builtins(value), indent=2, allow_nan=False) + "\n")


def lock_in(workdir: Path, name: str) -> "BaseFileLock":
    """For the processes that share a work directory. The system releases it if its holder is killed."""
    from filelock import FileLock  # not needed for --help

    return FileLock(workdir / ".locks" / name)


def folder_name(text: str) -> str:
    """A folder name that any file system accepts. If it had to change, or depends on case, a hash is added."""
    import hashlib  # not needed for --help

    plain = text.replace(" ", ",")
    safe = re.sub(r"[^a-z0-9_.,=+-]+", "_", plain.lower())[:_LONGEST_NAME].rstrip(".")
    return safe if safe == plain else f"{safe}-{hashlib.sha256(os.fsencode(text)).hexdigest()[:6]}"
