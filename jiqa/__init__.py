"""Image-quality assessment in JAX and Flax. Names load on first use, so importing this costs nothing."""

import importlib
from typing import TYPE_CHECKING, Any

from jiqa.support.errors import InputError
from jiqa.support.version import __version__ as __version__

if TYPE_CHECKING:
    from jiqa import distortions, losses, metrics, models, parts
    from jiqa.experiment.evaluate import agreement, evaluate
    from jiqa.experiment.job import Run, fit
    from jiqa.experiment.plugins import (
        register_method,
        register_network,
        register_optimizer,
        register_readout,
        register_scorer,
    )
    from jiqa.experiment.table import table
    from jiqa.scoring.loading import load
    from jiqa.scoring.scorer import Scorer

__all__ = [
    "InputError",
    "Run",
    "Scorer",
    "agreement",
    "distortions",
    "evaluate",
    "fit",
    "load",
    "losses",
    "metrics",
    "models",
    "parts",
    "register_method",
    "register_network",
    "register_optimizer",
    "register_readout",
    "register_scorer",
    "table",
]

_DEFINED_IN = {
    "load": "scoring.loading",
    "Scorer": "scoring.scorer",
    "table": "experiment.table",
    **dict.fromkeys(("agreement", "evaluate"), "experiment.evaluate"),
    **dict.fromkeys(("Run", "fit"), "experiment.job"),
    **{name: "experiment.plugins" for name in __all__ if name.startswith("register_")},
}


def __getattr__(name: str) -> Any:
    if name in _DEFINED_IN:
        return vars(importlib.import_module(f"jiqa.{_DEFINED_IN[name]}"))[name]
    if name in __all__:
        return importlib.import_module(f"jiqa.{name}")
    raise AttributeError(f"module 'jiqa' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
