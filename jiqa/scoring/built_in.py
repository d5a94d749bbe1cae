"""Makes a scorer of a row in the table of built-in metrics."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Self

import msgspec

from jiqa.scoring.backend import Backend
from jiqa.scoring.catalogue import METRICS, BuiltIn
from jiqa.scoring.options import ScorerOptions
from jiqa.scoring.scorer import Scorer


@dataclass(frozen=True, eq=False)
class MetricBackend(Backend):
    """What runs one family of built-in metrics."""

    row: BuiltIn
    options: ScorerOptions

    @classmethod
    @abstractmethod
    def of(cls, name: str, row: BuiltIn, definition: Any, given: Mapping[str, Any], precision: str) -> Self:
        """From the class that the row names, and the options as the user gave them."""

    @property
    @abstractmethod
    def smallest_side(self) -> int: ...

    @property
    def takes_any_bands(self) -> bool:
        return False


def metric_scorer(name: str, given: Mapping[str, Any], precision: str) -> Scorer:
    """`name` is the row's, and may go on after a colon."""
    row = METRICS[name.partition(":")[0]]
    definition = resolve_name(f"jiqa.metrics.{row.definition}")
    backend: MetricBackend = resolve_name(row.backend).of(name, row, definition, given, precision)
    return Scorer(
        name=name,
        higher_is_better=row.higher_is_better,
        score_range=row.score_range,
        needs_reference=row.needs_reference,
        smallest_side=backend.smallest_side,
        has_map=bool(row.map_label),
        backend=backend,
        options=backend.options,
        takes_mask=row.needs_reference,
        takes_any_bands=backend.takes_any_bands,
    )


def parse_options(name: str, given: Mapping[str, Any], own: Mapping[str, Any]) -> tuple[ScorerOptions, dict[str, Any]]:
    """The options that every scorer takes, and those of a metric's own that are set. `own` gives their types."""
    fields = [(option, kind | None, None) for option, kind in own.items()]
    both: Any = msgspec.defstruct("Options", fields, bases=(ScorerOptions,), frozen=True)
    values = msgspec.structs.asdict(both.parsed(name, given))
    shared = ScorerOptions(**{option: value for option, value in values.items() if option not in own})
    return shared, {option: values[option] for option in own if values[option] is not None}
