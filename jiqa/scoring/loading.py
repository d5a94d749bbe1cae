"""From a model's name to its scorer."""

import os
from pathlib import Path

from jiqa.scoring.learned import LearnedScorer
from jiqa.scoring.saved_model import read_model
from jiqa.scoring.scorer import Scorer


def load(model: str | os.PathLike[str]) -> Scorer:
    """The scorer of a model directory or a work directory."""
    return LearnedScorer(os.fspath(model), read_model(Path(model).expanduser()))
