"""From a model's name to its scorer."""

import os
from pathlib import Path

from jiqa.errors import InputError, choices
from jiqa.scoring.classical import metric_scorers, niqe_from_matlab
from jiqa.scoring.scorer import Scorer


def load(model: str | os.PathLike[str]) -> Scorer:
    """The scorer of a metric (`ssim`, `niqe:FILE.mat`, ...), a model directory or a work directory.

    A metric's name comes first: write `./ssim`, or pass a `Path`, for a directory of that name.
    """
    path, metrics = Path(model).expanduser(), metric_scorers()
    if isinstance(model, str):
        if model.lower() in metrics:
            return metrics[model.lower()]
        if model.startswith("niqe:"):
            return niqe_from_matlab(Path(model.removeprefix("niqe:")).expanduser())
        if model == "brisque" and not path.exists():
            raise InputError("BRISQUE must be trained first: jiqa train --config brisque --config.data=ratings.csv")
        if len(path.parts) == 1 and not path.exists():
            raise InputError(f"'{model}' is neither a model directory nor a metric. {choices(model, metrics)}")

    from jiqa.scoring.learned import LearnedScorer  # the metrics need not wait for Flax
    from jiqa.scoring.saved_model import read_model

    return LearnedScorer(os.fspath(model), read_model(path))
