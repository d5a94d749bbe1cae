"""Test figures for the log of a run that is under way. Nothing is chosen by them."""

import math
from collections.abc import Mapping

import numpy as np

from jiqa.datasets.dataset import Dataset, LabelScale
from jiqa.datasets.naming import short_name
from jiqa.evaluation.difference import headline
from jiqa.evaluation.scored import Scored
from jiqa.experiment.outcomes import HELD_OUT
from jiqa.experiment.testing import score_examples
from jiqa.scoring.learned import LearnedScorer
from jiqa.scoring.model import Model


def tracked_figures(model: Model, test_sets: Mapping[str, Dataset], scale: LabelScale | None) -> dict[str, float]:
    """`test_srocc` of the held-out scenes, and `test_srocc/NAME` of each other test.

    With the `scale` of the training labels, `test_error` is the held-out scenes' mean absolute error, out of 100.
    """
    scorer = LearnedScorer("the model", model)
    figures = {}
    for name, dataset in test_sets.items():
        scored = Scored(
            dataset.examples, score_examples(scorer, dataset.examples).values, bool(dataset.higher_is_better)
        )
        key = "test_pair_accuracy" if scored.is_pairs else "test_srocc"
        value = math.nan if np.isnan(scored.predictions).any() else headline(scored)
        figures[key if name == HELD_OUT else f"{key}/{short_name(name)}"] = value
        if name == HELD_OUT and scale and not scored.is_pairs:
            figures["test_error"] = float(np.abs(scored.predictions - 100 * scale.quality(scored.labels)).mean())
    return figures
