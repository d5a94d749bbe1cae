"""A work directory belongs to one config, with its data and starting weights, and each repeat to one command."""

import ast
import glob
import hashlib
import inspect
import json
import logging
import os
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
from flax.traverse_util import flatten_dict

from jiqa.datasets.splits import Split
from jiqa.experiment.config import Config, parse_config
from jiqa.experiment.data import RunData
from jiqa.methods import METHODS
from jiqa.models.architecture import NETWORKS
from jiqa.support import migrate, outputs
from jiqa.support.errors import InputError, listing
from jiqa.support.files import lock_in, write_json
from jiqa.support.records import tag_of
from jiqa.training.stage import INTERVALS

log = logging.getLogger(__name__)
FORMAT_VERSION = 1
SHARED_STAGES = "shared-stages-1"  # a folder beside several runs, with its format's version
_SECONDS_FOR_OTHER_JOBS = 60  # each holds the whole directory for a moment as it starts
# A run may resume with these changed: they alter no weight, or the data's content is compared instead, as for `table`.
_PLACES = {"data", "sources"}
_RECORD = "config.json"
_RUNS = Path("runs")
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
_FREE_KEYS = {*_PLACES, *INTERVALS}


def default_workdir(name: str, config: Config, parent: Path = _RUNS) -> Path:
    """The same command gets the same folder, and so resumes; any other gets its own."""
    return _found_or_new(parent, f"{name}-{{}}", config, {"": config})


def default_sweep_workdir(name: str, unswept: Config, runs: Mapping[str, Config]) -> Path:
    """`runs` are by their folders. Its name leaves out their values, so that more can be added to a finished sweep."""
    return _found_or_new(_RUNS, f"{name}-{{}}-sweep", unswept, runs)


def _found_or_new(parent: Path, form: str, config: Config, runs: Mapping[str, Config]) -> Path:
    """The folder that holds one of these runs, whatever hash it was named by; or else a new one, named for `config`.

    The hash only makes a name. It changes whenever jiqa gains a key, so a run is known by the config that it stored.
    """
    before, _, after = form.rpartition("{}")
    hashed = hashlib.sha256(json.dumps(config.identity(), sort_keys=True).encode()).hexdigest()
    if (new := parent / f"{before}{hashed[:6]}{after}").exists():
        return new
    for folder in sorted(parent.glob(f"{glob.escape(before)}{'[0-9a-f]' * 6}{after}")):
        if any(_holds(folder / inner, run) for inner, run in runs.items()):
            return folder
    return new


def _holds(workdir: Path, config: Config) -> bool:
    with suppress(OSError, InputError):
        return parse_config(read_record(workdir)["config"]).identity() == config.identity()
    return False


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
        read_record(workdir)
        taken = [name for name, kind in _KINDS.items() if not outputs.is_free(workdir / name, kind)]
        if migrate.predates_tests_file(workdir):
            taken = [name for name in taken if name != "predictions.csv"]
    elif (workdir / ".lock").is_file() and (workdir / ".lock").stat().st_size:
        taken.append(".lock")
    if taken:
        raise InputError(f"{workdir} holds a {taken[0]} that is not of a jiqa run. Choose another --workdir.")


def held_out_sources(workdir: Path) -> list[str]:
    """The names of the first repeat's held-out sources."""
    first, *_ = json.loads((workdir / "splits.json").read_bytes())
    return list(first["sources"]["validation"])


def digest(config: Config, inputs: RunData, repeat: int | None, start: Mapping[str, str]) -> bytes:
    """Hash what all hosts of one run must share. Their data may be in different places."""
    flat = flatten_dict(config.as_plain_values(), sep=".")
    bound = {key: value for key, value in flat.items() if key.rpartition(".")[2] not in _PLACES}
    return hashlib.sha256(json.dumps([bound, inputs.digests(), start, repeat], sort_keys=True).encode()).digest()


@contextmanager
def claim(
    workdir: Path, config: Config, inputs: RunData, repeat: int | None, start: Mapping[str, str]
) -> Iterator[None]:
    """Hold the directory; or with `repeat` only that one, so that the jobs of an array can share it.

    `start` has the digests of the weights that the run starts from, by config key.
    """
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
        _write_records(workdir, config, inputs, start)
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


def _write_records(workdir: Path, config: Config, inputs: RunData, start: Mapping[str, str]) -> None:
    record = {
        "format_version": FORMAT_VERSION,
        "config": config.recorded(),
        "inputs": inputs.digests(),
        "start": start,
        "code": code_digests(config),
    }
    if (workdir / _RECORD).exists():
        if found := differences(workdir, config, record):
            raise InputError(
                f"{workdir} holds a different run. Repeat its command to resume it, or choose another --workdir."
                + listing(found)
            )
        _require_same_splits(workdir, inputs)
    write_json(workdir / _RECORD, record)
    splits = [{key: _listed(split) for key, split in splits.items()} for splits in inputs.repeats]
    write_json(workdir / "splits.json", splits)


def _listed(split: Split) -> dict[str, list[str]]:
    return {part: [example.name for example in examples] for part, examples in split._asdict().items()}


def read_record(workdir: Path) -> dict[str, Any]:
    """Its config.json in today's form: the `config`, and digests of its `inputs`, its `start` and a user's `code`."""
    file = workdir / _RECORD
    try:
        stored = json.loads(file.read_bytes())
        if (version := stored["format_version"]) <= FORMAT_VERSION:
            record = migrate.run_record(stored)
            return record | {part: dict(record[part]) for part in ("inputs", "start", "code")}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{file} is damaged, or not of a jiqa run. Choose another --workdir.") from error
    raise InputError(f"{file} has format version {version}, and this jiqa reads {FORMAT_VERSION}. Upgrade jiqa.")


def differences(workdir: Path, config: Config, digests: Mapping[str, Any]) -> list[str]:
    """How the run that began there differs from this config, and from any `inputs`, `start` and `code` in `digests`."""
    stored = read_record(workdir)
    try:
        old = parse_config(stored["config"]).identity()
    except InputError as error:
        raise InputError(
            f"{workdir} holds a run whose recipe was removed, or is not registered. Any model and results in it still "
            f"open. To train, choose another --workdir.{listing([str(error)])}"
        ) from error
    new = config.identity()
    found = [
        f"config.{key} was {old.get(key)!r}, and is now {new.get(key)!r}"
        for key in sorted(old.keys() | new.keys())
        if old.get(key) != new.get(key) and key.rpartition(".")[2] not in _FREE_KEYS and not key.startswith("table.")
    ]

    def changed(part: str) -> list[str]:
        then = stored[part] if part in digests else {}
        return [key for key, digest in sorted(then.items()) if digests[part].get(key) != digest]

    found += [
        f"the content of config.{key} has changed, or an earlier jiqa misread it or missed the copies among its images"
        for key in changed("inputs")
    ]
    found += [f"the content of config.{key} has changed" for key in changed("start")]
    if any(workdir.glob("checkpoints/*/*")) or any(workdir.glob("repeats/*")):  # until then, a bug may be mended
        found += [f"the code of the {part} has changed" for part in changed("code")]
    return found


def _require_same_splits(workdir: Path, inputs: RunData) -> None:
    """The same data is divided otherwise if more of it turns out to show pictures that are tested on."""
    try:
        stored = json.loads((workdir / "splits.json").read_bytes())
    except (FileNotFoundError, ValueError):  # it is written again
        return
    for before, now in zip(stored, inputs.repeats, strict=False):
        for key, split in now.items():
            if (then := sum(map(len, before[key].values()))) != (count := sum(map(len, split))):
                raise InputError(
                    f"{workdir} began with {then:,} images of config.{key}, and would go on with {count:,}: those that "
                    "show a tested picture are left out. Choose another --workdir."
                )


def code_digests(config: Config) -> dict[str, str]:
    """Hash the source of the user's network and methods, whose edits no config shows. Comments do not count."""
    network = config.settings.network.name
    parts = (
        {f"network '{network}'": getattr(NETWORKS[network], "make", NETWORKS[network])}
        if network in NETWORKS.origins
        else {}
    )
    for name in config.settings.stages:
        method = type(config.sections[name].method)
        if tag_of(method) in METHODS.origins:
            parts[f"method '{tag_of(method)}'"] = method
    return {name: hashlib.sha256(_source(part).encode()).hexdigest()[:16] for name, part in parts.items()}


def _source(part: Any) -> str:
    """Function by function, since a notebook keeps their source and not a class's."""
    if inspect.isfunction(part):
        with suppress(OSError, SyntaxError):
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(part))))
        return ""
    kind = part if isinstance(part, type) else type(part)
    functions = [value for name, value in vars(kind).items() if name == "__call__" or not name.startswith("__")]
    return "".join(_source(function) for function in functions if inspect.isfunction(function))
