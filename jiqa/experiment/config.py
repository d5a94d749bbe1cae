"""What a config may say, the papers' protocols, and a config's validation."""

import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import msgspec
from flax.traverse_util import flatten_dict

from jiqa.datasets.splits import SplitRule
from jiqa.datasets.tables.options import TableOptions
from jiqa.evaluation.agreement import Pooling
from jiqa.images.policy import CropPolicy
from jiqa.methods import METHODS
from jiqa.methods.fitted import FITTERS
from jiqa.methods.fitted.fitter import FitStage, Fitter
from jiqa.models.architecture import Architecture
from jiqa.parts.method import Learner, Method
from jiqa.support.errors import InputError, choices
from jiqa.support.records import Count, Natural, Positive, Record, Share
from jiqa.training.source import FeedChoice
from jiqa.training.stage import Stage

AnyStage: TypeAlias = Stage[Method] | FitStage[Fitter]
_PLACEMENT_KEYS = {"feed", "parallel_repeats"}
# How each paper splits, repeats and pools. `config.protocol` names one, and the config's own keys override it.
PROTOCOLS: dict[str, dict[str, Any]] = {
    "single": {},
    "rankiqa": {"repeats": 10, "split": {"test": 0.2}, "pooling": {"by": "mean", "logistic": False}},
    "rrlriqa": {"repeats": 20, "split": {"test": 0.2}, "pooling": {"by": "median", "logistic": True}},
    "diqam": {"repeats": 10, "split": {"test": 0.2, "validation": 0.2}, "pooling": {"by": "mean", "logistic": False}},
    "bspiqa": {"repeats": 10, "split": {"test": 0.2}, "pooling": {"by": "median", "logistic": False}},
    "pqr": {"repeats": 10, "split": {"test": 0.2, "rounding": "down"}, "pooling": {"by": "median", "logistic": True}},
}


class Settings(Record, frozen=True):
    """The top level of a config. docs/config.md describes each key."""

    network: Architecture
    stages: tuple[str, ...]
    about: str = ""
    seed: Natural = 0
    data: str = ""
    sources: str = ""
    test_on: tuple[str, ...] = ()
    distortions: tuple[str, ...] = ()
    table: TableOptions = TableOptions()
    init: str = ""
    budget: Positive = 1.0
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    protocol: str = "single"
    repeats: Count = 1
    split: SplitRule = SplitRule()
    pooling: Pooling = Pooling()
    held_out_sources: Share = 0.2
    most_sources: Natural = 0
    policy: CropPolicy = CropPolicy()
    feed: FeedChoice = "auto"
    parallel_repeats: Natural = 0
    report_on: Literal["test", "validation"] = "test"


class Config(NamedTuple):
    settings: Settings
    sections: dict[str, AnyStage]  # every stage that it describes; `settings.stages` says which run

    def as_plain_values(self) -> dict[str, Any]:
        return dict(
            msgspec.json.decode(msgspec.json.encode({**msgspec.structs.asdict(self.settings), **self.sections}))
        )

    def recorded(self) -> dict[str, Any]:
        """What a work directory keeps: all but the keys that say where the work is done."""
        return {key: value for key, value in self.as_plain_values().items() if key not in _PLACEMENT_KEYS}

    def identity(self) -> dict[str, Any]:
        """What tells one run from another, by dotted key. Its description and the stages that do not run do not."""
        without_effect = {"about", *(self.sections.keys() - set(self.settings.stages))}
        values = {key: value for key, value in self.recorded().items() if key not in without_effect}
        return dict(flatten_dict(values, sep="."))


def learner_named(name: Any, key: str) -> type[Learner]:
    """A method or a fitter."""
    if not (learner := isinstance(name, str) and (FITTERS.get(name) or METHODS.get(name))):
        raise InputError(f"config.{key}: there is no method '{name}'. {choices(str(name), [*METHODS, *FITTERS])}")
    return learner


def parse_config(values: Mapping[str, Any]) -> Config:
    protocol = values.get("protocol", "single")
    if protocol not in PROTOCOLS:
        raise InputError(f"config.protocol: there is no protocol '{protocol}'. {choices(str(protocol), PROTOCOLS)}")
    values = _merged(PROTOCOLS[protocol], values)
    sections = {
        name: _stage(name, section)
        for name, section in values.items()
        if isinstance(section, dict) and "method" in section
    }
    settings = _convert({key: value for key, value in values.items() if key not in sections}, Settings, "config")
    for name in settings.stages:
        if name not in sections:
            raise InputError(f"config.stages: there is no stage '{name}'. {choices(name, sections)}")
    if not settings.stages or len(set(settings.stages)) < len(settings.stages):
        raise InputError(f"config.stages must name each stage to run once. Choose from: {', '.join(sections)}.")
    return Config(settings, sections)


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    both = {
        key: _merged(base[key], value)
        for key, value in changes.items()
        if isinstance(base.get(key), dict) and isinstance(value, dict)
    }
    return {**base, **changes, **both}


def _stage(name: str, section: dict[str, Any]) -> AnyStage:
    tag = section["method"].get("name") if isinstance(section["method"], dict) else None
    learner = learner_named(tag, f"{name}.method.name")
    kind: Any = FitStage if issubclass(learner, Fitter) else Stage
    stage: AnyStage = _convert(section, kind[learner], f"config.{name}")
    return stage


def _convert(values: dict[str, Any], kind: Any, prefix: str) -> Any:
    try:
        return msgspec.convert(values, kind, strict=False)
    except msgspec.ValidationError as error:
        cause, _, place = str(error).partition(" - at `$")
        keys = re.findall(r"\.(\w+)", place.replace("[...]", ""))
        where = ".".join([prefix, *keys])
        described = msgspec.inspect.type_info(kind)
        for key in keys:
            described = next(
                (field.type for field in getattr(described, "fields", ()) if field.encode_name == key), described
            )
        if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", cause):
            known = [field.encode_name for field in getattr(described, "fields", ())]
            raise InputError(f"{where}.{unknown[1]} is not a key. {choices(unknown[1], known)}") from error
        if isinstance(described, msgspec.inspect.LiteralType):
            cause += f". Choose from: {', '.join(filter(None, map(str, described.values)))}"
        raise InputError(f"{where}: {cause.rstrip('.')}{'' if cause.endswith('?') else '.'}") from error


class Protocol(Record, frozen=True):
    repeats: int = 1
    split: SplitRule = SplitRule()
    pooling: Pooling = Pooling()


def protocol_named(name: str) -> Protocol:
    if name not in PROTOCOLS:
        raise InputError(f"There is no protocol '{name}'. {choices(name, PROTOCOLS)}")
    return msgspec.convert(PROTOCOLS[name], Protocol)
