"""From a table's rows to one example for each image."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from jiqa.data.dataset import Example


def with_votes(example: Example, votes: Sequence[float]) -> Example:
    deviation = statistics.stdev(votes) if len(votes) > 1 else None
    return replace(example, score=statistics.fmean(votes), deviation=deviation, votes=len(votes))


def averaged(rows: Sequence[Example], votes: Sequence[Sequence[float]]) -> list[Example]:
    """Rows that differ in nothing but their votes become one, in the place of the first."""
    groups: dict[Example, list[float]] = defaultdict(list)
    for row, own in zip(rows, votes, strict=True):
        groups[replace(row, score=None)] += own
    if all(len(own) == 1 for own in groups.values()):
        return list(rows)
    return [with_votes(example, own) for example, own in groups.items()]


def describe_votes(examples: Sequence[Example]) -> str:
    counts = [example.votes for example in examples]
    deviations = [example.deviation for example in examples if example.deviation is not None]
    each = f"{min(counts)} to {max(counts)}" if min(counts) < max(counts) else counts[0]
    return (
        f"{sum(counts):,} votes are averaged into the scores of {len(examples):,} images, {each} for each, with a mean "
        f"standard deviation of {statistics.fmean(deviations):.3g}"
    )
