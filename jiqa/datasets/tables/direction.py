"""What a score's heading says of which scores are better."""

import re
import unicodedata
from collections.abc import Sequence

_LOW = r"\b(?:low(?:er|est)?|small(?:er|est)?|less|fewer)"
_HIGH = r"\b(?:high(?:er|est)?|larg(?:er|est)|bigg(?:er|est)|greater|more)"
_VERY = r"(?:(?:very|much|extremely) )?"
_GOOD = rf"\b{_VERY}(?:better|best|good|excellent|perfect|imperceptible|(?:high|highest|top) quality)\b"
_BAD = rf"\b{_VERY}(?:worse|worst|bad|poor|poorest|terrible|annoying|(?:low|lowest) quality)\b"
_IS = r"(?: ?(?:is|are|being|means?|values?|scores?|the|=|:|-|\())*+ ?"
_NUMBER = r"(?<![\d.])((?:(?<![\w)])(?<!\d )-)?\d+(?:\.\d+)?)"
_RANGE = rf"{_NUMBER} ?(?:-|\u2013|to|\.\.+) ?{_NUMBER}"
_DMOS = r"dmos|\bd[ -]mos|differen(?:ce|tial) ?(?:mos|mean)"
_OF_DAMAGE = r"impair|annoy|distort|degrad|artifact|artefact|severity|damage|blurr|noisi|penalty|\berror|\brank"
_OF_DIRECTION = rf"{_GOOD}|{_BAD}|{_LOW}\b|{_HIGH}\b|[↑↓]|\d ?= ?[^\W\d]|invert|inverse|revers|flipp|[ae]scending"


class UnclearDirection(ValueError):
    """A heading speaks of a direction, and is not understood."""


def higher_is_better(heading: str, scores: Sequence[float]) -> bool | None:
    """The direction that a heading gives, or None if it speaks of none. `scores` show which end a named grade is."""
    text = unicodedata.normalize("NFKC", heading).casefold().replace("_", " ")
    if not re.search(_OF_DAMAGE, text):
        text = re.sub(rf"(\d{_IS})(low|high)(?:est)?\b(?! quality|{_IS}(?:{_GOOD}|{_BAD}))", r"\1\2 quality", text)
    says_lower = re.search(rf"{_LOW}{_IS}{_GOOD}|{_HIGH}{_IS}{_BAD}|↓", text)
    says_higher = re.search(rf"{_HIGH}{_IS}{_GOOD}|{_LOW}{_IS}{_BAD}|↑", text)
    if bool(says_lower) != bool(says_higher):
        return bool(says_higher)
    if not says_lower and len(readings := _from_grades(text, scores)) == 1 and None not in readings:
        return readings.pop()
    if not re.search(_OF_DIRECTION, text):
        if re.search(_DMOS, text):
            return False
        if not re.search(_OF_DAMAGE, text):
            return None
    raise UnclearDirection(f"the heading '{heading}' does not make plain which scores are better")


def _from_grades(text: str, scores: Sequence[float]) -> set[bool | None]:
    """Read as '1 = best' and as 'best = 1'. The way that accounts for more words wins, and a tie gives both."""
    ways = [
        [[float(grade) for grade in re.findall(form.replace("WORD", word), text)] for word in (_GOOD, _BAD)]
        for form in (f"{_NUMBER}{_IS}WORD", f"WORD{_IS}{_NUMBER}")
    ]
    most = max(len(good + bad) for good, bad in ways)
    stated = re.search(_RANGE, text)
    scale = [float(end) for end in stated.groups()] if stated else scores
    return {_of_grades(good, bad, scale) for good, bad in ways if most and len(good + bad) == most}


def _of_grades(good: list[float], bad: list[float], scale: Sequence[float]) -> bool | None:
    if good and bad:
        is_above, is_below = min(good) > max(bad), max(good) < min(bad)
        return is_above if is_above != is_below else None
    is_top = any(grade >= max(scale) for grade in good + bad) if scale else False
    is_bottom = any(grade <= min(scale) for grade in good + bad) if scale else False
    return is_top == bool(good) if is_top != is_bottom else None
