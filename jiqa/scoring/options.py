"""A scorer's options: how they are parsed, what they do to a pair, and what there then is to warn of."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

import jax.numpy as jnp
import msgspec
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa import ops
from jiqa.images.colour_spaces import are_alike
from jiqa.images.notices import LeftOut, Notice
from jiqa.images.raster import Raster, checked_together
from jiqa.ops.checks import checked_mask
from jiqa.ops.colour import shaved, studio_luma
from jiqa.support.errors import InputError, choices
from jiqa.support.records import Natural, Positive, Record

_TRUTHS = {"true": True, "false": False}
_REFUSALS = {
    LeftOut.FRAMES: "has several pages or frames, and a pair is compared as one picture. Save each as a file",
    LeftOut.BANDS: "has bands beside its picture, which would not be compared. Remove them; or to count them, use psnr "
    "or ssim on TIFF files of the same bands",
}


class ValidatedPair(NamedTuple):
    """A pair that its scorer can take."""

    image: Raster
    reference: Raster | None
    mask: np.ndarray | None
    notices: list[Notice]

    @property
    def rasters(self) -> list[Raster]:
        return [self.image, self.reference] if self.reference else [self.image]

    def as_learned(self) -> list[np.ndarray]:
        return [raster.as_learned() for raster in self.rasters]


class ScorerOptions(Record, frozen=True):
    """The options that every scorer takes. A subclass adds a scorer's own."""

    data_range: Positive | None = None  # the value of white
    manage_colour: bool = True
    luma: bool | Literal["rounded"] = False
    border: Natural = 0

    @classmethod
    def parsed(cls, scorer: str, given: Mapping[str, Any]) -> Self:
        """From Python's values, or from the texts of a command line."""
        for name in given.keys() - set(cls.__struct_fields__):
            raise InputError(f"{scorer} has no option '{name}'. {choices(name, cls.__struct_fields__)}")
        try:
            return msgspec.convert({name: _plain(value) for name, value in given.items()}, cls, strict=False)
        except msgspec.ValidationError as error:
            cause, _, place = str(error).partition(" - at `$.")
            raise InputError(f"{scorer}, option {place.rstrip('`')}: {cause}. Correct it.") from error

    def applied(
        self, given: list[Raster], mask: np.ndarray | None, *, takes_any_bands: bool = False
    ) -> list[ValidatedPair]:
        """Apply the options to an image and any reference.

        A pair with transparency gives two, over white and over black, since either ground alone can hide a difference.
        """
        if not self.manage_colour:
            given = [raster.as_stored() for raster in given]
        if takes_any_bands and not self.luma:
            given = _with_all_bands(given)
        rasters = checked_together(given, self.data_range)
        if mask is not None:
            try:
                mask = self.traced_mask(mask, rasters[0].samples.shape)
            except InputError as error:
                raise InputError(f"{rasters[0].name}: {error}") from error
        if self.border:
            rasters = [raster.shaved(self.border) for raster in rasters]
        notices = [notice for raster in rasters for notice in raster.notices()]
        if len(rasters) == 1:
            [image] = rasters
            if image.alpha:
                notices.append(
                    Notice("alpha", f"{image.name} has an alpha band, and is scored as it looks over white.")
                )
            return [ValidatedPair(self._in_luma([image.in_srgb()])[0] if self.luma else image, None, mask, notices)]
        _require_whole(rasters)
        notices += _of_gain_maps(*rasters)
        forms = [_in_one_space(*rasters)]
        if any(raster.alpha for raster in rasters):
            forms.append([raster.over_black() for raster in forms[0]])
        return [ValidatedPair(image, reference, mask, notices) for image, reference in map(self._in_luma, forms)]

    def shown(self, image: Raster) -> np.ndarray:
        """For a picture of an image that has been scored."""
        image = image if self.manage_colour else image.as_stored()
        return image.within_range(self.data_range).shown()

    def _in_luma(self, rasters: list[Raster]) -> list[Raster]:
        if self.luma and any(raster.samples.shape[2] > 1 for raster in rasters):
            return [self._luma_of(raster) for raster in rasters]
        return rasters

    def _luma_of(self, raster: Raster) -> Raster:
        if raster.bands != 3:
            raise InputError(f"{raster.name} has {raster.bands} bands, and luma is of RGB. Leave that option out.")
        pixels = raster.exact()
        levels = pixels if pixels.dtype == np.uint8 else pixels * np.float32(255)
        luma = studio_luma(levels[..., :1], levels[..., 1:2], levels[..., 2:], self.luma)
        grey = Raster(luma / np.float32(255), 1, name=raster.name)
        return replace(grey, for_networks=grey.floats)

    def traced(self, images: ArrayLike) -> Array:
        """The same for a loss's images, as uint8 or float in 0-1."""
        array = ops.checked_images(images, self.data_range)
        if array.ndim < 3:
            return array  # which the loss refuses
        array = shaved(array, self.border)
        if not (self.luma and array.shape[-1] == 3):
            return array
        levels = array if array.dtype == jnp.uint8 else array * 255
        luma = studio_luma(levels[..., :1], levels[..., 1:2], levels[..., 2:], self.luma)
        return jnp.broadcast_to(luma / 255, array.shape)

    def traced_mask(self, mask: Any, images_shape: tuple[int, ...]) -> Any:
        if mask is None:
            return None
        return checked_mask(shaved(checked_mask(mask, images_shape), self.border, has_bands=False))


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        return _TRUTHS.get(value.lower(), value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if getattr(value, "size", None) == 1 else value


def _with_all_bands(rasters: list[Raster]) -> list[Raster]:
    """Count the bands that are not known to be alpha, if both have the same ones, and they are not just opaque."""
    shapes = {None if raster.all_bands is None else raster.all_bands.shape for raster in rasters}
    if len(shapes) > 1 or None in shapes or not any(raster.alpha or raster.left_out for raster in rasters):
        return rasters
    return [raster.as_bands() for raster in rasters]


def _require_whole(rasters: list[Raster]) -> None:
    for raster in rasters:
        for kind, refusal in _REFUSALS.items():
            if any(notice.kind == kind for notice in raster.left_out):
                raise InputError(f"{raster.name} {refusal}.")


def _in_one_space(image: Raster, reference: Raster) -> list[Raster]:
    """As they are stored if they share a colour space, and else in sRGB."""
    if are_alike(image.space, reference.space):
        return [image, reference]
    if image.bands != 3:
        raise InputError(
            f"{image.name} and its reference are in different colour spaces, and {image.bands} bands cannot be "
            "converted. To compare their values, use MODEL:manage_colour=false."
        )
    peak = max(image.peak(), reference.peak())
    return [image.in_srgb(peak), reference.in_srgb(peak)]


def _of_gain_maps(image: Raster, reference: Raster) -> list[Notice]:
    if image.gain_map == reference.gain_map:
        return []
    if image.gain_map and reference.gain_map:
        cause = "it and its reference each have a gain map"
    else:
        cause = (
            "only it has a gain map, and not its reference" if image.gain_map else "only its reference has a gain map"
        )
    return [Notice(LeftOut.GAIN_MAP, f"{image.name}: {cause}. Their base images alone are compared.")]
