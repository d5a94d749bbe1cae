"""The error for input that a user can correct, and the wording that its messages share."""

import difflib
from collections.abc import Iterable, Sequence

_PROBLEMS_SHOWN = 10


class InputError(ValueError):
    """A file, option or config cannot be used. The message names it, the cause and the fix.

    Examples:
        >>> jiqa.load("ssin")
        Traceback (most recent call last):
        jiqa.support.errors.InputError: 'ssin' is neither a model directory nor a metric. Did you mean 'ssim'?
    """


class Diverged(InputError):
    """Training reached a loss or weights that are not finite. The other runs of a sweep go on."""


def printable(text: str) -> str:
    """With control codes spelled out, so that a file's name cannot act on the terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def choices(wrong: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else all of them."""
    names = list(known)
    nearest = difflib.get_close_matches(wrong, names, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(names)}."


def listing(problems: Sequence[str]) -> str:
    """The first few problems, one to a line, and a count of the rest."""
    lines = list(problems[:_PROBLEMS_SHOWN])
    if len(problems) > _PROBLEMS_SHOWN:
        lines.append(f"... and {len(problems) - _PROBLEMS_SHOWN:,} more")
    return "".join(f"\n  {line}" for line in lines)
