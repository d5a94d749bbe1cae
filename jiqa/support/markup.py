"""Users' text in a table or a page, where it must stay text."""

import re

_MARKDOWN = re.compile(r"([\\`*_\[\]<>|&~$#!])")
_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # at the start of a row, the \\ before it would take them as its own
    "±": r"$\pm$",
}


def markdown_text(text: str) -> str:
    return _MARKDOWN.sub(r"\\\1", _on_one_line(text))


def latex_text(text: str) -> str:
    return _on_one_line(text).translate(str.maketrans(_LATEX))


def _on_one_line(text: str) -> str:
    return "".join(char if char.isprintable() else "?" for char in " ".join(text.split()))
