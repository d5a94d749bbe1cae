"""Graded synthetic distortions, and the recipes that group them."""

from jiqa.distortions.distortion import Distortion
from jiqa.distortions.recipes import RECIPES

__all__ = ["RECIPES", "Distortion"]
