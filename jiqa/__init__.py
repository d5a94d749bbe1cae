"""Image-quality assessment in JAX and Flax. Names load on first use, so importing this costs nothing."""

import importlib
from typing import TYPE_CHECKING, Any

from jiqa.errors import InputError
from jiqa.version import __version__ as __version__

if TYPE_CHECKING:
    from jiqa import distortions, losses, metrics, models
    from jiqa.scoring.loading import load
    from jiqa.scoring.scorer import Scorer

__all__ = ["InputError", "Scorer", "distortions", "load", "losses", "metrics", "models"]

_DEFINED_IN = {"load": "jiqa.scoring.loading", "Scorer": "jiqa.scoring.scorer"}


def __getattr__(name: str) -> Any:
    if name in _DEFINED_IN:
        return vars(importlib.import_module(_DEFINED_IN[name]))[name]
    if name in __all__:
        return importlib.import_module(f"jiqa.{name}")
    raise AttributeError(f"module 'jiqa' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
