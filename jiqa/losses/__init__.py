"""Losses as pure functions over the last axis. Leading axes are batch axes, and are not reduced."""

from jiqa.losses.pairwise import pairwise_hinge

__all__ = ["pairwise_hinge"]
