"""What `jiqa score` prints: each image's lines at once, all of them in order at the end, or a summary."""

import argparse
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jiqa.cli.output import print_now
from jiqa.cli.score_formats import FORMATS, Outcomes, header, summary
from jiqa.support.errors import InputError

if TYPE_CHECKING:
    from jiqa.scoring.scorer import Scorer


class Listing:
    def __init__(self, options: argparse.Namespace, models: Sequence[str], scorers: Sequence["Scorer"]) -> None:
        """`models` are the scorers' names as they were given. The first one decides the order."""
        self._options = options
        self._sign = 1 if scorers[0].higher_is_better else -1
        self._why = {
            model for model, scorer in zip(models, scorers, strict=True) if options.why and scorer._names_faults
        }
        self._scores: dict[str, list[float]] = {model: [] for model in models}
        self._held: list[tuple[tuple[bool, float], str]] = []
        if not options.summary:
            print_now(header(options.format, models, self._why))

    def add(self, name: str, outcomes: Outcomes) -> bool:
        """Add one image's results. Returns False if the output's pipe has been closed."""
        if self._options.summary:
            for model, outcome in dict(outcomes).items():
                if not isinstance(outcome, InputError):
                    self._scores[model].append(float(outcome))
            return True
        lines = FORMATS[self._options.format](name, outcomes, self._why)
        if not self._options.sort:
            return print_now(lines)
        _, first = outcomes[0]
        place = (True, math.inf) if isinstance(first, InputError) else (False, self._sign * first)
        self._held.append((place, lines))
        return True

    def finish(self) -> None:
        if self._options.summary:
            print_now(summary(self._scores, self._options.format))
        else:
            print_now("".join(lines for _, lines in sorted(self._held, key=lambda held: held[0])))
