"""Text for a terminal."""

from collections.abc import Mapping
from typing import Any


def printable(text: str) -> str:
    """With control codes spelled out, so that a file's name cannot act on the terminal."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def exit_status(*, done: int, failed: int) -> int:
    return 0 if not failed else 1 if done else 2


def correlations(figures: Mapping[str, Any]) -> str:
    """One line, with the 95% intervals where there are any."""

    def figure(name: str) -> str:
        if figures[name] is None:
            return f"{name.upper()} none"
        interval = (figures.get("intervals") or {}).get(name)
        return f"{name.upper()} {figures[name]:.3f}" + (" [{:.3f}, {:.3f}]".format(*interval) if interval else "")

    return "  ".join(map(figure, ("srocc", "plcc", "krocc", "rmse")))
