"""How a scorer takes the values of a pair, and what it then has to warn of."""

from typing import NamedTuple

import numpy as np

from jiqa.data import profiles
from jiqa.data.notices import Notice
from jiqa.data.raster import Raster
from jiqa.records import Positive, Record

_MANAGE = "To convert to sRGB first, use MODEL:manage_colour=true."


class Reading(Record, frozen=True):
    """The options that every scorer takes."""

    data_range: Positive | None = None  # the value of white
    manage_colour: bool = False

    def applied(self, raster: Raster) -> Raster:
        raster = raster.checked(self.data_range)
        return raster.in_srgb() if self.manage_colour else raster


class Checked(NamedTuple):
    """A pair that its scorer can take."""

    image: Raster
    reference: Raster | None

    def as_learned(self) -> list[np.ndarray]:
        return [raster.as_learned() for raster in self if raster]

    def notices(self) -> list[Notice]:
        image, reference = self
        if not reference:
            return image.notices() + _of_one(image)
        return image.notices() + reference.notices() + _of_two(image, reference)


def _of_one(image: Raster) -> list[Notice]:
    notices = []
    if image.alpha:
        notices.append(Notice("alpha", f"{image.name} has an alpha band, and is scored as it looks over white."))
    if profiles.differs_from_srgb(image.profile):
        text = f"{image.name} is in {profiles.description(image.profile)}, and its values are scored as sRGB."
        notices.append(Notice("colour profiles", f"{text} {_MANAGE}"))
    return notices


def _of_two(image: Raster, reference: Raster) -> list[Notice]:
    """What both have alike cannot part them."""
    notices = []
    if _differ(image.alpha, reference.alpha):
        if _differ(image, reference):
            text = "its alpha differs from its reference's, and both are compared as they look over white"
        else:
            text = "only its alpha differs from its reference's. Over white they are the same, and are scored so"
        notices.append(Notice("alpha", f"{image.name}: {text}."))
    if not profiles.are_alike(image.profile, reference.profile):
        own, original = (profiles.description(raster.profile) for raster in (image, reference))
        text = f"{image.name} has the colour profile {own}, and its reference {original}. Their values are compared."
        notices.append(Notice("colour profiles", f"{text} {_MANAGE}"))
    return notices


def _differ(first: Raster | None, second: Raster | None) -> bool:
    if not (first and second):
        return first is not second
    return not np.allclose(first.floats(), second.floats(), rtol=0, atol=1e-6)
