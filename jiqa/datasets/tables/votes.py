"""From a table's rows to one example for each image."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from jiqa.datasets.dataset import Example

Votes = list[tuple[float, float]]  # grades, each with the count or the share of the votes for it
_GRADES = (  # of ITU-R BT.500, from 1 to 5
    ("bad", "poor", "fair", "good", "excellent"),
    ("very annoying", "annoying", "slightly annoying", "perceptible", "imperceptible"),
)
_COUNT = re.compile(r"(?:count|cnt|num|n|votes|freq|stars?)s?[\W_]*\d+|\d+[\W_]*(?:count|votes|stars?)")


def grades_of(headings: Sequence[str]) -> list[float]:
    """The grade that each column would count the votes for, from a number or a word in its heading; or none."""
    numbers = [re.findall(r"(?:(?<!\w)-)?\d+(?:\.\d+)?", heading) for heading in headings]
    if all(len(own) == 1 for own in numbers):
        grades = [float(own[0]) for own in numbers]
    else:
        grades = [_grade_in_words(heading.casefold().replace("_", " ")) for heading in headings]
    return grades if len(set(grades)) == len(headings) > 1 and not any(map(math.isnan, grades)) else []


def _grade_in_words(heading: str) -> float:
    found = [(len(word), grade) for scale in _GRADES for grade, word in enumerate(scale, 1) if word in heading]
    return float(max(found)[1]) if found else math.nan


def look_like_counts(headings: Sequence[str], rows: Sequence[Sequence[float]]) -> bool:
    """Whether columns that are given as raters' count votes: by their headings, or since every row has one sum."""
    if len(headings) < 3 or not grades_of(headings):
        return False
    if all(_COUNT.fullmatch(text.casefold()) or not re.search(r"\d", text) for text in headings):
        return True
    sums = [sum(row) for row in rows]
    return len(set(map(tuple, rows))) >= 5 and min(map(min, rows)) >= 0 and max(sums) <= 1.03 * min(sums)


def with_votes(example: Example, votes: Votes) -> Example:
    grades, counts = zip(*votes, strict=True)
    mean = statistics.fmean(grades, counts)
    if not all(float(count).is_integer() for count in counts):  # shares, of an unknown number of votes
        return replace(example, score=mean)
    total = int(sum(counts))
    squares = math.fsum(count * (grade - mean) * (grade - mean) for grade, count in votes)
    return replace(example, score=mean, deviation=math.sqrt(squares / (total - 1)) if total > 1 else None, votes=total)


def averaged(rows: Sequence[Example], votes: Sequence[Votes]) -> list[Example]:
    """Rows that differ in nothing but their votes become one, in the place of the first."""
    groups: dict[Example, Votes] = defaultdict(list)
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
