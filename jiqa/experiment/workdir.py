"""A work directory belongs to one config, one set of data, and one process at a time."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
from flax.traverse_util import flatten_dict

from jiqa.errors import InputError, listing
from jiqa.experiment.config import Config, parse_config
from jiqa.files import write_json

FORMAT_VERSION = 1
# A run may resume with these changed: they alter no weight, or the data's content is compared instead.
_PLACES = {"data", "sources"}
_FREE_KEYS = {*_PLACES, "about", "log_every", "validate_every", "checkpoint_every"}


def default_workdir(name: str, config: Config) -> Path:
    """The same command gets the same folder, and so resumes; any other gets its own."""
    digest = hashlib.sha256(json.dumps(config.as_plain_values(), sort_keys=True).encode()).hexdigest()
    return Path("runs") / f"{name}-{digest[:6]}"


def digest(config: Config, contents: dict[str, str]) -> bytes:
    """Of what all hosts of one run must share. Their data may lie in different places."""
    bound = {key: value for key, value in _flat(config).items() if key.rpartition(".")[2] not in _PLACES}
    return hashlib.sha256(json.dumps([bound, contents], sort_keys=True).encode()).digest()


@contextmanager
def claim(workdir: Path, config: Config, contents: dict[str, str]) -> Iterator[None]:
    """Hold the directory. `contents` has a digest of each input."""
    workdir.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(workdir / ".lock").acquire(blocking=False)
    except filelock.Timeout as error:
        raise InputError(f"{workdir} is in use by another run. Wait for it, or choose another --workdir.") from error
    with lock:
        record = workdir / "config.json"
        if record.exists():
            _check_same_run(record, config, contents)
        elif taken := [name for name in ("model", "checkpoints", "results.json") if (workdir / name).exists()]:
            raise InputError(f"{workdir} holds a {taken[0]} that is not of a jiqa run. Choose another --workdir.")
        write_json(record, {"format_version": FORMAT_VERSION, "config": config.as_plain_values(), "inputs": contents})
        yield


def _check_same_run(record: Path, config: Config, contents: dict[str, str]) -> None:
    try:
        stored = json.loads(record.read_bytes())
        version, values, old_contents = stored["format_version"], stored["config"], stored["inputs"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{record} is damaged, or not of a jiqa run. Choose another --workdir.") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{record} has format version {version}, and this jiqa reads {FORMAT_VERSION}. Upgrade jiqa.")
    old, new = _flat(parse_config(values)), _flat(config)
    differences = [
        f"config.{key} was {old.get(key)!r}, and is now {new.get(key)!r}"
        for key in sorted(old.keys() | new.keys())
        if old.get(key) != new.get(key) and key.rpartition(".")[2] not in _FREE_KEYS
    ]
    differences += [
        f"the content of config.{key} has changed"
        for key in sorted(old_contents.keys() | contents.keys())
        if old_contents.get(key) != contents.get(key)
    ]
    if differences:
        raise InputError(
            f"{record.parent} holds a different run. Repeat its command to resume it, or choose another --workdir."
            + listing(differences)
        )


def _flat(config: Config) -> dict[str, Any]:
    return dict(flatten_dict(config.as_plain_values(), sep="."))
