"""How each paper splits, repeats and pools. `config.protocol` names one, and the config's own keys override it."""

from typing import Any

import msgspec

from jiqa.datasets.splits import SplitRule
from jiqa.evaluation.pooling import Pooling
from jiqa.support.errors import InputError, choices
from jiqa.support.records import Record

PROTOCOLS: dict[str, dict[str, Any]] = {
    "single": {},
    "rankiqa": {"repeats": 10, "split": {"test": 0.2}, "pooling": {"by": "mean", "logistic": False}},
    "rrlriqa": {"repeats": 20, "split": {"test": 0.2}, "pooling": {"by": "median", "logistic": True}},
    "diqam": {"repeats": 10, "split": {"test": 0.2, "validation": 0.2}, "pooling": {"by": "mean", "logistic": False}},
    "bspiqa": {"repeats": 10, "split": {"test": 0.2}, "pooling": {"by": "median", "logistic": False}},
    "pqr": {"repeats": 10, "split": {"test": 0.2, "rounding": "down"}, "pooling": {"by": "median", "logistic": True}},
}


class Protocol(Record, frozen=True):
    repeats: int = 1
    split: SplitRule = SplitRule()
    pooling: Pooling = Pooling()


def protocol_named(name: str) -> Protocol:
    if name not in PROTOCOLS:
        raise InputError(f"There is no protocol '{name}'. {choices(name, PROTOCOLS)}")
    return msgspec.convert(PROTOCOLS[name], Protocol)
