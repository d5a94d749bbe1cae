"""From a model's name, with any options, to its scorer."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from jiqa.ops.checks import checked_mask
from jiqa.scoring.built_in import metric_scorer
from jiqa.scoring.catalogue import ALIASES, DEFAULT_MODEL, METRICS, refuse_removed, shipped_name
from jiqa.scoring.options import ScorerOptions
from jiqa.scoring.scorer import Scorer
from jiqa.support.errors import InputError, choices
from jiqa.support.registry import Registry

_WITH_OPTIONS = re.compile(r"(.+):(\w+=.*)")


Factory: TypeAlias = Callable[[Mapping[str, Any], str], Scorer]  # from the options as given, and the precision
SCORERS: Registry[Factory] = Registry("scorer", {name: partial(metric_scorer, name) for name in METRICS})


def load(model: str | os.PathLike[str] = DEFAULT_MODEL, **options: Any) -> Scorer:
    """Load a model or a metric.

    A built-in name comes first: write `./ssim`, or pass a `Path`, for a directory of that name.

    Args:
        model: A shipped model (`photo-lite` or `photo`), a metric (`ssim`, `lpips`, `niqe:FILE.mat`, ...), a model or
            work directory, or `hf://OWNER/NAME[@REVISION]`. Options may follow, as in `ssim:luma=true,border=4`.
        **options: `data_range` is the value of white, such as 1023 for 10-bit data in 16-bit files. With
            `manage_colour=False`, colour profiles and tags are ignored. `luma` scores the studio-range Y of colour
            images, and `border` leaves out so many pixels on each side. A full-reference metric also takes its
            function's own switches, and a `mask` of `[height, width]`. LPIPS and DISTS take `weights` and
            `precision`, and `net` or `resize`.

    Returns:
        Its scorer.

    Examples:
        >>> jiqa.load("ssim", luma=True).needs_reference
        True
    """
    return load_at(model, "float32", **options)


def load_at(model: str | os.PathLike[str], precision: str, /, **options: Any) -> Scorer:
    """As `load`, with a learned model's network computing in this type."""
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"A model is a name or a path; got {type(model).__name__}. Try jiqa.load('photo-lite').")
    name, written = split_options(model)
    options = written | options
    mask = options.pop("mask", None)
    scorer = _scorer(name, options, precision)
    return replace(
        scorer,
        name=os.fspath(model) if written else scorer.name,
        mask=None if mask is None else np.asarray(checked_mask(mask)),
    )


def split_options(spelling: str | os.PathLike[str]) -> tuple[str | os.PathLike[str], dict[str, Any]]:
    """Split `NAME:OPTION=VALUE,...` into the name and the options."""
    if isinstance(spelling, str) and (parts := _WITH_OPTIONS.fullmatch(spelling)) and not os.path.exists(spelling):
        return parts[1], dict(item.partition("=")[::2] for item in parts[2].split(","))
    return spelling, {}


def _scorer(model: str | os.PathLike[str], options: Mapping[str, Any], precision: str) -> Scorer:
    if isinstance(model, str) and not shipped_name(model):
        if make := SCORERS.get(model) or SCORERS.get(model.lower()):
            return make(options, precision)
        if model.startswith("niqe:"):
            return metric_scorer(f"niqe:{Path(model.removeprefix('niqe:')).expanduser()}", options, precision)
        if len(Path(model).parts) == 1 and not Path(model).expanduser().exists():
            refuse_removed(model)
            if model == "brisque":
                raise InputError("BRISQUE must be trained first: jiqa train --config brisque --config.data=ratings.csv")
            known = [*ALIASES, *SCORERS]
            raise InputError(f"'{model}' is neither a model directory nor a metric. {choices(model, known)}")

    from jiqa.scoring.learned import model_scorer  # the metrics need not wait for Flax
    from jiqa.scoring.shipped import read_any

    name = os.fspath(model)
    return model_scorer(name, read_any(model), ScorerOptions.parsed(name, options), jnp.dtype(precision))
