"""Finds and runs a config file, and applies overrides to it."""

import os
import re
import runpy
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flax.traverse_util import flatten_dict

from jiqa.experiment.config import Config, learner_named, parse_config
from jiqa.experiment.presets import shipped_configs
from jiqa.support.errors import InputError, choices
from jiqa.training.stage import INTERVALS

_ALIASES = dict.fromkeys(("default", "fast", "photo-lite"), "photo_lite")
_REMOVED = {
    ("photo", "v1"): "photo:v2",
    ("photo_lite", "v1"): "photo_lite:v3, or photo_lite:faults to train a fault finder",
    ("photo_lite", "v2"): "photo_lite:v3",
}


def find_config(spelling: str) -> tuple[Path, str]:
    """The file and the preset in `FILE.py[:PRESET]` or `NAME[:PRESET]`."""
    name, colon, preset = spelling.rpartition(":")
    if not colon or spelling.endswith(".py"):
        name, preset = spelling, ""
    shipped, path = shipped_configs(), Path(name).expanduser()
    if successor := _REMOVED.get((_ALIASES.get(name, name), preset)):
        raise InputError(
            f"The recipe {spelling} was removed. Use --config {successor}. Models trained with it still load."
        )
    if name in shipped or name in _ALIASES:
        return shipped[_ALIASES.get(name, name)], preset
    if not path.is_file():
        raise InputError(
            f"{name}: no such config file. Check the path, or name a shipped config. {choices(path.stem, shipped)}"
        )
    return path, preset


def config_name(source: Any) -> str:
    """The config's name, as used for its default work directory."""
    if not _is_spelling(source):
        return "run"
    path, preset = find_config(os.fspath(source))
    return "-".join(filter(None, [path.stem, preset]))


def _is_spelling(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def load_config(source: Any, overrides: Mapping[str, Any]) -> Config:
    """From a spelling, a dict or a `ConfigDict`. An override is a value, or the text that a command line has for it."""
    values = _run(*find_config(os.fspath(source))) if _is_spelling(source) else _plain_config(source)
    for key, name in overrides.items():
        if key.endswith(".method.name"):
            _change_method(values, key, name)
    known = parse_config(values).as_plain_values()
    for key, value in overrides.items():
        _override(values, known, key, _plain(value))
    return parse_config(values)


def flat_overrides(overrides: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(overrides, Mapping):
        raise InputError(f"The overrides are a {type(overrides).__name__}. Give a dict, such as {{'budget': 0.1}}.")
    return {".".join(map(str, path)): value for path, value in flatten_dict(_plain(overrides)).items()}


def _plain_config(config: Any) -> dict[str, Any]:
    if not isinstance(values := _plain(config), dict):
        raise InputError(f"A config is a name, a file, a dict or a ConfigDict; got {type(config).__name__}.")
    return values


def _plain(value: Any) -> Any:
    """A copy, with paths as text and NumPy's values as Python's. A section that stands in two places becomes two."""
    if hasattr(value, "to_dict"):
        value = value.to_dict()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _change_method(values: dict[str, Any], key: str, name: Any) -> None:
    """Switch a stage's method, and keep the settings that the old and the new one share."""
    stage = values.get(key.removesuffix(".method.name"))
    if isinstance(stage, dict) and isinstance(stage.get("method"), dict):
        fields = learner_named(name, key).__struct_encode_fields__
        stage["method"] = {field: value for field, value in stage["method"].items() if field in fields} | {"name": name}


def describe_run(config: Config, source: Any, overrides: Mapping[str, Any]) -> str:
    """The config's `about` where that still holds, and else what was changed. The rest is what it came from."""
    if not overrides or "about" in overrides:
        return config.settings.about
    before, after = (flatten_dict(each.recorded(), sep=".") for each in (load_config(source, {}), config))
    changes = [
        f"{key}={overrides.get(key, value)}"
        for key, value in after.items()
        if value != before.get(key) and not _keeps_the_recipe(key, before.get(key), value)
    ]
    name = os.fspath(source) if _is_spelling(source) else "a config from Python"
    return f"This is {name}, changed by {', '.join(changes)}." if changes else config.settings.about


def _keeps_the_recipe(key: str, before: Any, after: Any) -> bool:
    """Whether an override only says where the data is: the config leaves it open, or names that database."""
    section, _, last = key.rpartition(".")
    if last in {"data", "sources"}:
        return not before or after.partition(":")[0] == before
    if last == "test_on":
        return True
    return section == "table" or last in {"seed", "track_test", *INTERVALS}


def _run(path: Path, preset: str) -> dict[str, Any]:
    try:
        module = runpy.run_path(str(path))
        presets = module.get("PRESETS")
        if preset and presets is not None and preset not in presets:
            raise InputError(f"{path} has no preset '{preset}'. {choices(preset, presets)}")
        if "get_config" not in module:
            raise InputError(f"{path} defines no get_config(preset). See configs/rankiqa.py for an example.")
        config = module["get_config"](preset) if preset else module["get_config"]()
        return _plain_config(config)
    except InputError:
        raise
    except Exception as error:  # the user's own code
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}. Correct the config.") from error


def _override(values: dict[str, Any], known: Any, key: str, value: Any) -> None:
    """Set one key. Validation later turns text into a number or a flag."""
    *sections, last = key.split(".")
    for depth, name in enumerate([*sections, last]):
        if not isinstance(known, dict):
            raise InputError(f"config.{key} is not a key: config.{'.'.join(sections[:depth])} is a single value.")
        if name not in known and sections[depth - 1 : depth] != ["layer_rates"]:
            raise InputError(f"config.{key} is not a key. {choices(name, known)}")
        known = known.get(name)
    if isinstance(known, dict):
        raise InputError(f"config.{key} is a section. Set one of its keys, as in --config.{key}.KEY=VALUE.")
    for name in sections:
        values = values.setdefault(name, {})
    if isinstance(value, str) and isinstance(known, list):
        value = [part for item in value.strip("()[]").split(",") if (part := item.strip(" '\""))]
    elif isinstance(value, str) and (known is None or isinstance(known, float)):
        value = re.sub(r"^(-?)\.", r"\g<1>0.", value)  # .5 is no JSON number
    values[last] = value
