"""From a model's name to its scorer."""

import os
from pathlib import Path

from jiqa.errors import InputError, choices
from jiqa.scoring.catalogue import METRICS
from jiqa.scoring.classical import MetricScorer, niqe_from_matlab
from jiqa.scoring.scorer import Scorer


def load(model: str | os.PathLike[str]) -> Scorer:
    """The scorer of a metric (`ssim`, `niqe:FILE.mat`, ...), a model directory or a work directory.

    A metric's name comes first: write `./ssim`, or pass a `Path`, for a directory of that name.
    """
    path = Path(model).expanduser()
    if isinstance(model, str):
        if model.lower() in METRICS:
            return MetricScorer(model.lower())
        if model.startswith("niqe:"):
            return niqe_from_matlab(Path(model.removeprefix("niqe:")).expanduser())
        if model in {"brisque", "default"} and not path.exists():
            raise InputError(f"{model} must be trained first: jiqa train --config {model} --config.data=ratings.csv")
        if len(path.parts) == 1 and not path.exists():
            raise InputError(f"'{model}' is neither a model directory nor a metric. {choices(model, METRICS)}")

    from jiqa.scoring.learned import LearnedScorer  # the metrics need not wait for Flax
    from jiqa.scoring.saved_model import read_model

    return LearnedScorer(os.fspath(model), read_model(path))
