"""From a model's name to its scorer."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax.numpy as jnp

from jiqa.errors import InputError, choices
from jiqa.registry import Registry
from jiqa.scoring.catalogue import METRICS, SHIPPED, shipped_name
from jiqa.scoring.classical import MetricScorer, niqe_from_matlab
from jiqa.scoring.scorer import Scorer

SCORERS: Registry[Callable[[], Scorer]] = Registry("scorer", {name: partial(MetricScorer, name) for name in METRICS})


def load(model: str | os.PathLike[str] = "default") -> Scorer:
    """The scorer of a shipped model, a metric (`ssim`, `niqe:FILE.mat`, ...), a model directory or a work directory.

    A built-in name comes first: write `./ssim`, or pass a `Path`, for a directory of that name.
    """
    return load_at(model, "float32")


def load_at(model: str | os.PathLike[str], precision: str) -> Scorer:
    """As `load`, with a learned model's network computing in this type."""
    if isinstance(model, str):
        if make := SCORERS.get(model) or SCORERS.get(model.lower()):
            return make()
        if model.startswith("niqe:"):
            return niqe_from_matlab(Path(model.removeprefix("niqe:")).expanduser())
        if len(Path(model).parts) == 1 and not (shipped_name(model) or Path(model).expanduser().exists()):
            if model == "brisque":
                raise InputError("BRISQUE must be trained first: jiqa train --config brisque --config.data=ratings.csv")
            known = [*(entry.alias for entry in SHIPPED.values()), *SCORERS]
            raise InputError(f"'{model}' is neither a model directory nor a metric. {choices(model, known)}")

    from jiqa.scoring.learned import LearnedScorer  # the metrics need not wait for Flax
    from jiqa.scoring.shipped import read_any

    return LearnedScorer(os.fspath(model), read_any(model), jnp.dtype(precision))
