"""Finds and runs a config file, and applies the command line's overrides to it."""

import copy
import re
import runpy
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flax.traverse_util import flatten_dict

from jiqa.errors import InputError, choices
from jiqa.experiment.config import Config, parse_config
from jiqa.experiment.shipped import shipped_configs


def find_config(spelling: str) -> tuple[Path, str]:
    """The file and the preset in `FILE.py[:PRESET]` or `NAME[:PRESET]`."""
    name, colon, preset = spelling.rpartition(":")
    if not colon or spelling.endswith(".py"):
        name, preset = spelling, ""
    shipped, path = shipped_configs(), Path(name).expanduser()
    if name in shipped:
        return shipped[name], preset
    if not path.is_file():
        raise InputError(
            f"{name}: no such config file. Check the path, or name a shipped config. {choices(path.stem, shipped)}"
        )
    return path, preset


def load_config(spelling: str, overrides: Mapping[str, str]) -> Config:
    path, preset = find_config(spelling)
    values = _run(path, preset)
    known = parse_config(values).as_plain_values()
    for key, text in overrides.items():
        _override(values, known, key, text)
    return parse_config(values)


def describe_run(config: Config, spelling: str, overrides: Mapping[str, str]) -> str:
    """The config's `about` where that still holds, and else what was changed. The rest is what it came from."""
    if not overrides or "about" in overrides:
        return config.settings.about
    before, after = (flatten_dict(each.identity(), sep=".") for each in (load_config(spelling, {}), config))
    changes = [
        f"{key}={overrides.get(key, value)}"
        for key, value in after.items()
        if value != before.get(key) and not _keeps_the_recipe(key, before.get(key), value)
    ]
    return f"This is {spelling}, changed by {', '.join(changes)}." if changes else config.settings.about


def _keeps_the_recipe(key: str, before: Any, after: Any) -> bool:
    """As a place for data does, where the config leaves it open or names that database."""
    section, _, last = key.rpartition(".")
    if last in {"data", "sources"}:
        return not before or after.partition(":")[0] == before
    if last == "test_on":
        return True
    return section == "table" or last in {"seed", "log_every", "validate_every", "checkpoint_every"}


def _run(path: Path, preset: str) -> dict[str, Any]:
    try:
        module = runpy.run_path(str(path))
        presets = module.get("PRESETS")
        if preset and presets is not None and preset not in presets:
            raise InputError(f"{path} has no preset '{preset}'. {choices(preset, presets)}")
        if "get_config" not in module:
            raise InputError(f"{path} defines no get_config(preset). See configs/rankiqa.py for an example.")
        config = module["get_config"](preset) if preset else module["get_config"]()
        return copy.deepcopy(config if isinstance(config, dict) else config.to_dict())
    except InputError:
        raise
    except Exception as error:  # the user's own code
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}. Correct the config.") from error


def _override(values: dict[str, Any], known: Any, key: str, text: str) -> None:
    """Put the text in its place; validation turns it into a number or a flag."""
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
    if isinstance(known, list):
        values[last] = [part for item in text.strip("()[]").split(",") if (part := item.strip(" '\""))]
    elif known is None or isinstance(known, float):
        values[last] = re.sub(r"^(-?)\.", r"\g<1>0.", text)  # .5 is no JSON number
    else:
        values[last] = text
