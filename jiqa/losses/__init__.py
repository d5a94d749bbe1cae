"""Losses as pure functions over the last axis. Leading axes are batch axes, and are not reduced."""

from jiqa.losses.ranking import listwise_reinforce, pairwise_hinge, rank_cross_entropy
from jiqa.losses.regression import anchor_cross_entropy, anchor_probabilities, patch_absolute_error

__all__ = [
    "anchor_cross_entropy",
    "anchor_probabilities",
    "listwise_reinforce",
    "pairwise_hinge",
    "patch_absolute_error",
    "rank_cross_entropy",
]
