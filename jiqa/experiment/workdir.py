"""A work directory belongs to one config, one set of data, and one command at a time for each repeat."""

import hashlib
import json
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
from flax.traverse_util import flatten_dict

from jiqa import outputs
from jiqa.data.splits import Split
from jiqa.errors import InputError, listing
from jiqa.experiment.config import Config, parse_config
from jiqa.experiment.inputs import Begun, Inputs
from jiqa.experiment.own_code import code_digests
from jiqa.files import lock_in, write_json
from jiqa.training.stage import INTERVALS

log = logging.getLogger(__name__)
FORMAT_VERSION = 1
SHARED_STAGES = "shared-stages-1"  # a folder beside several runs, with its format's version
_SECONDS_FOR_OTHER_JOBS = 60  # each holds the whole directory for a moment as it starts
# A run may resume with these changed: they alter no weight, or the data's content is compared instead.
_PLACES = {"data", "sources"}
_RECORD = "config.json"
_WRITTEN = (
    *("model", "checkpoints", "repeats", "tensorboard", "results.json", "predictions.csv", "report.html"),
    *("metrics.jsonl", "splits.json", "tests.json", "test_on.csv"),
)
_KINDS = {
    "predictions.csv": outputs.PREDICTIONS,
    "report.html": outputs.REPORT,
    "metrics.jsonl": outputs.METRICS,
    "tests.json": outputs.TESTS,
    "test_on.csv": outputs.PREDICTIONS,
}
_FREE_KEYS = {*_PLACES, "about", *INTERVALS}


def default_workdir(name: str, config: Config) -> Path:
    """The same command gets the same folder, and so resumes; any other gets its own."""
    digest = hashlib.sha256(json.dumps(config.identity(), sort_keys=True).encode()).hexdigest()
    return Path("runs") / f"{name}-{digest[:6]}"


def model_folder(workdir: Path, repeat: int) -> Path:
    return workdir / "repeats" / str(repeat) / "model" if repeat else workdir / "model"


def require_free(workdir: Path, config: Config) -> None:
    """Refuse a directory in which a run would replace something that no run wrote."""
    settings = config.settings
    stages = [getattr(stage, "data", "") for stage in config.sections.values()]
    tables = {
        Path(name).expanduser().resolve() for name in [settings.data, settings.sources, *settings.test_on, *stages]
    }
    if read := [name for name in _WRITTEN if (workdir / name).resolve() in tables]:
        raise InputError(f"The run would overwrite its own data, {workdir / read[0]}. Choose another --workdir.")
    taken = [name for name in _WRITTEN if os.path.lexists(workdir / name)]
    if (workdir / _RECORD).exists():  # a run writes it before all else, so it is looked for after them
        _stored_record(workdir / _RECORD)
        taken = [name for name, kind in _KINDS.items() if not outputs.is_free(workdir / name, kind)]
    elif (workdir / ".lock").is_file() and (workdir / ".lock").stat().st_size:
        taken.append(".lock")
    if taken:
        raise InputError(f"{workdir} holds a {taken[0]} that is not of a jiqa run. Choose another --workdir.")


def read_begun(workdir: Path) -> Begun | None:
    """What a run that has begun there says of its data."""
    with suppress(OSError, ValueError, TypeError, AttributeError):  # `claim` says what is wrong
        _, digests = _stored_record(workdir / _RECORD)
        first, *_ = json.loads((workdir / "splits.json").read_bytes())
        return Begun(digests, [name for split in first.values() for names in split.values() for name in names])
    return None


def held_out_sources(workdir: Path) -> list[str]:
    """The names of the first repeat's held-out sources."""
    first, *_ = json.loads((workdir / "splits.json").read_bytes())
    return list(first["sources"]["validation"])


def digest(config: Config, inputs: Inputs, repeat: int | None) -> bytes:
    """Hash what all hosts of one run must share. Their data may be in different places."""
    flat = _flat(config.as_plain_values())
    bound = {key: value for key, value in flat.items() if key.rpartition(".")[2] not in _PLACES}
    return hashlib.sha256(json.dumps([bound, inputs.digests(), repeat], sort_keys=True).encode()).digest()


@contextmanager
def claim(workdir: Path, config: Config, inputs: Inputs, repeat: int | None) -> Iterator[None]:
    """Hold the directory; or with `repeat` only that one, so that the jobs of an array can share it."""
    workdir.mkdir(parents=True, exist_ok=True)
    whole = filelock.FileLock(workdir / ".lock")
    numbers = range(len(inputs.repeats)) if repeat is None else [repeat]
    with ExitStack() as locks:
        try:
            locks.enter_context(whole.acquire(timeout=0 if repeat is None else _SECONDS_FOR_OTHER_JOBS))
            for number in numbers:
                locks.enter_context(lock_in(workdir, f"repeat-{number}").acquire(blocking=False))
        except filelock.Timeout as error:
            message = f"{workdir} is in use by another run. Wait for it, or choose another --workdir."
            raise InputError(message) from error
        _write_records(workdir, config, inputs)
        if repeat is not None:
            whole.release()
        yield


@contextmanager
def stage_lock(workdir: Path, stage: str, repeat: int) -> Iterator[None]:
    """Lock a shared stage, so that the first job trains it. The others wait, and then find it finished."""
    lock = lock_in(workdir, f"stage-{stage}-{repeat}")
    try:
        held = lock.acquire(blocking=False)
    except filelock.Timeout:
        log.info("%s: waiting for the job that is training this stage.", stage)
        held = lock.acquire(poll_interval=1)
    with held:
        yield


def _write_records(workdir: Path, config: Config, inputs: Inputs) -> None:
    record = workdir / _RECORD
    contents = inputs.digests()
    code = code_digests(config)
    if record.exists():
        _check_same_run(record, config, contents)
        begun_with = json.loads(record.read_bytes()).get("code", {})
        for part in (part for part, digest in code.items() if begun_with.get(part, digest) != digest):
            log.warning(
                "The code of the %s has changed since %s began, and what was trained before is kept. To train afresh, "
                "choose another work directory.",
                part,
                workdir,
            )
        code |= begun_with
    stored = {"format_version": FORMAT_VERSION, "config": config.identity(), "inputs": contents}
    write_json(record, stored | ({"code": code} if code else {}))
    splits = [{key: _listed(split) for key, split in splits.items()} for splits in inputs.repeats]
    write_json(workdir / "splits.json", splits)


def _listed(split: Split) -> dict[str, list[str]]:
    return {part: [example.name for example in examples] for part, examples in split._asdict().items()}


def _stored_record(record: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The config's values, and the digests of its data."""
    try:
        stored = json.loads(record.read_bytes())
        version, values, old_contents = stored["format_version"], stored["config"], stored["inputs"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{record} is damaged, or not of a jiqa run. Choose another --workdir.") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{record} has format version {version}, and this jiqa reads {FORMAT_VERSION}. Upgrade jiqa.")
    return values, old_contents


def _check_same_run(record: Path, config: Config, contents: dict[str, str]) -> None:
    values, old_contents = _stored_record(record)
    old = _flat(parse_config(values).identity())
    new = _flat(config.identity())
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


def _flat(values: dict[str, Any]) -> dict[str, Any]:
    return dict(flatten_dict(values, sep="."))
