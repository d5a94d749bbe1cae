"""Notices that a user's network or method was edited after a run began, which its config cannot show."""

import ast
import hashlib
import inspect
import textwrap
from contextlib import suppress
from typing import Any

from jiqa.experiment.config import Config
from jiqa.methods import METHODS
from jiqa.models.architecture import NETWORKS
from jiqa.support.records import tag_of


def code_digests(config: Config) -> dict[str, str]:
    """Hash the available source of each of the user's parts. Comments and layout do not count."""
    network = config.settings.network.name
    parts = (
        {f"network '{network}'": getattr(NETWORKS[network], "make", NETWORKS[network])}
        if network in NETWORKS.origins
        else {}
    )
    for name in config.settings.stages:
        method = type(config.sections[name].method)
        if tag_of(method) in METHODS.origins:
            parts[f"method '{tag_of(method)}'"] = method
    return {name: hashlib.sha256(_source(part).encode()).hexdigest()[:16] for name, part in parts.items()}


def _source(part: Any) -> str:
    """Function by function, since a notebook keeps their source and not a class's."""
    if inspect.isfunction(part):
        with suppress(OSError, SyntaxError):
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(part))))
        return ""
    kind = part if isinstance(part, type) else type(part)
    functions = [value for name, value in vars(kind).items() if name == "__call__" or not name.startswith("__")]
    return "".join(_source(function) for function in functions if inspect.isfunction(function))
