"""An image as its file holds it, and the two forms that it is scored in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image

from jiqa.images.colour_spaces import SRGB, ColourSpace
from jiqa.images.notices import LeftOut, Notice
from jiqa.support.errors import InputError

MAX_PIXELS = 300_000_000
_OVERSHOOT = 0.2  # filters and generators leave floats a little outside their range
_LARGEST_14_BIT_VALUE = 2**14 - 1
MORE_FRAMES = Notice(LeftOut.FRAMES, "only the first of its pages or frames is read")


@dataclass(frozen=True)
class Raster:
    """Upright samples at their own depth, in their own colour space.

    Attributes:
        samples: [height, width, bands]. One band is grey, and three are RGB.
        white: The sample that stands for white; None where the type does not say.
        alpha: Its opacity, unless it is opaque throughout.
        ground: What shows through transparency: 1 is white, and 0 black.
        space: What colours the samples stand for.
        states_depth: Whether its file confirms `white`, beyond the type of its samples.
        all_bands: [height, width, bands] of all that it holds, where it has bands that are not known to be alpha.
        gain_map: A digest of the gain map that its file holds, which is not applied.
        left_out: What else its file holds.
        for_networks: Gives the RGB that learned models get of sRGB, where that is not the samples' top 8 bits.
    """

    samples: np.ndarray
    white: float | None
    alpha: "Raster | None" = None
    ground: int = 1
    space: ColourSpace = SRGB
    states_depth: bool = False
    all_bands: np.ndarray | None = None
    gain_map: bytes = b""
    left_out: tuple[Notice, ...] = ()
    for_networks: Callable[[], np.ndarray] | None = None
    name: str = "The image"

    @property
    def size(self) -> tuple[int, int]:
        height, width, _ = self.samples.shape
        return height, width

    @property
    def bands(self) -> int:
        """The number of bands that are scored. Grey counts as RGB."""
        return 3 if self.samples.shape[2] == 1 else self.samples.shape[2]

    @property
    def is_float(self) -> bool:
        return self.samples.dtype.kind == "f"

    def checked(self, data_range: float | None = None) -> "Raster":
        """Return it with a white that its samples lie within."""
        [raster] = checked_together([self], data_range)
        return raster

    def within_range(self, data_range: float | None) -> "Raster":
        """As `checked`, but dark 16-bit samples are taken as dark. 8-bit samples cannot have a range above 255."""
        is_bytes = self.samples.dtype == np.uint8
        if is_bytes and (data_range is None or data_range > 255):
            return self
        low = self.samples.min()
        high = self.samples.max()
        if not np.isfinite([low, high]).all():
            raise InputError(f"{self.name} holds NaN or infinity. Replace those values.")
        white = data_range or self.white
        margin = _OVERSHOOT if self.is_float else 0
        if white is None or low < -margin * white or high > (1 + margin) * white:
            raise InputError(f"{self.name}: its values run from {low:g} to {high:g}, {self._range_fault(white, high)}.")
        return replace(self, white=data_range, for_networks=None) if data_range else self

    def _uses_16_bits(self) -> bool:
        """Whether its samples are plainly scaled to 65535, and are not shallower data in a deep container."""
        if self.states_depth or self.space.is_hdr or self.samples.max() > _LARGEST_14_BIT_VALUE:
            return True
        return bool(self.samples.any()) and self._fits_eight_bits()

    def _range_fault(self, white: float | None, high: float) -> str:
        option = "give the value of white as data_range (as in psnr:data_range=255)"
        if white is None:
            return f"and white is unknown: got {self.samples.dtype}. Convert it to uint8 or uint16, or {option}"
        if white != 1 or not self.is_float:
            return f"outside 0 to {white:g}. Clip it, or {option}"
        fix = "Divide by 255" if high > 5 else "Undo its normalisation (from -1 to 1, use (x + 1) / 2), clip it"
        return f"so white is unknown. Float images lie in 0-1. {fix}, or {option}"

    def with_stated_depth(self, bits: int | None) -> "Raster":
        """Take in the significant bits that a 16-bit file states. Writers put them at the top, or at the bottom."""
        if self.white != 65535 or not bits or not 8 <= bits <= 16:
            return self
        # Scaled to the top, a sample's other bits are zeros, or repeat its first ones.
        is_scaled = (
            self.samples.max() >= 2**bits or (self.samples % 2 ** (16 - bits) <= (self.samples >> bits) + 1).all()
        )
        if is_scaled:
            return replace(self, states_depth=True)
        white = 2**bits - 1
        alpha = self.alpha
        if alpha and alpha.samples.max() <= white:
            alpha = None if (alpha.samples == white).all() else Raster(alpha.samples, white)
        return replace(self, white=white, alpha=alpha, states_depth=True)

    def without_premultiplying(self) -> "Raster":
        if not self.alpha:
            return self
        opacity = self.alpha.samples / np.float64(self.alpha.white)
        colours = np.divide(self.samples, opacity, out=np.zeros(self.samples.shape), where=opacity > 0)
        if not self.is_float:
            colours = np.rint(colours).clip(0, self.alpha.white)
        return replace(self, samples=colours.astype(self.samples.dtype))

    def as_bands(self) -> "Raster":
        """With every band as a measurement, and none as alpha."""
        assert self.all_bands is not None
        left_out = tuple(notice for notice in self.left_out if notice.kind != LeftOut.BANDS)
        return replace(self, samples=self.all_bands, alpha=None, all_bands=None, left_out=left_out, for_networks=None)

    def as_stored(self) -> "Raster":
        """With its values taken as sRGB, whatever its file says."""
        return replace(self, space=SRGB, gain_map=b"")

    def peak(self) -> float:
        assert self.white
        return self.space.peak(self.samples, self.white)

    def in_srgb(self, peak: float | None = None) -> "Raster":
        """`peak` is the luminance that becomes white, by default that of its own highlights."""
        if self.space == SRGB or self.bands != 3:
            return self
        assert self.white
        converted = self.space.to_srgb(self.samples, self.white, peak or self.peak())
        white = 255 if converted.dtype == np.uint8 else 1
        return replace(self, samples=converted, white=white, space=SRGB, for_networks=None)

    def over_black(self) -> "Raster":
        return replace(self, ground=0, for_networks=None) if self.alpha else self

    def shaved(self, border: int) -> "Raster":
        given = self.for_networks
        return replace(
            self,
            samples=self.samples[border:-border, border:-border],
            alpha=self.alpha and self.alpha.shaved(border),
            for_networks=given and (lambda: given()[border:-border, border:-border]),
        )

    def notices(self) -> list[Notice]:
        return [Notice(kind, f"{self.name}: {text}.") for kind, text in self.left_out]

    def require_colour(self) -> None:
        if self.bands != 3:
            raise InputError(f"{self.name} has {self.bands} bands, which only psnr and ssim take. Give grey or RGB.")

    def as_learned(self) -> np.ndarray:
        """What a learned model gets: sRGB of [height, width, 3], in bytes unless the caller gave floats."""
        self.require_colour()
        raster = self.in_srgb()
        return raster.for_networks() if raster.for_networks else raster.eight_bits()

    def learned_views(self, views_of: Callable[[np.ndarray], list[np.ndarray]]) -> list[np.ndarray]:
        """`views_of(as_learned())`, but only the views, which are of one size, are converted to sRGB."""
        if self.space == SRGB or self.alpha:  # the ground is sRGB's white, so it is laid after converting
            return views_of(self.as_learned())
        self.require_colour()
        is_bytes = self.samples.dtype == np.uint8 and self.white == 255
        views = np.stack(views_of(self.eight_bits() if is_bytes else self.floats()))
        converted = self.space.to_srgb(views, 255 if is_bytes else 1, self.peak())
        return list(converted if is_bytes else np.rint(converted * 255).astype(np.uint8))

    def eight_bits(self) -> np.ndarray:
        """Its values as uint8 RGB, with any transparency shown over the ground."""
        pixels = _grey_as_rgb(self._top_bytes())
        if not self.alpha:
            return pixels
        image = Image.fromarray(np.dstack([pixels, self.alpha._top_bytes()]))
        ground = Image.new("RGBA", image.size, "white" if self.ground else "black")
        return np.asarray(Image.alpha_composite(ground, image).convert("RGB"))

    def shown(self) -> np.ndarray:
        """For a picture of it: sRGB in bytes, or of a spectral image its first band."""
        return (self.in_srgb() if self.bands == 3 else replace(self, samples=self.samples[..., :1])).eight_bits()

    def exact(self) -> np.ndarray:
        """What a full-reference metric gets: as `eight_bits` where that loses nothing, and else as `floats`."""
        return self.eight_bits() if self._fits_eight_bits() else self.floats()

    def floats(self) -> np.ndarray:
        """float32 in 0-1, over the ground, and with grey as RGB."""
        values = self._in_unit_range()
        if self.alpha:
            opacity = self.alpha._in_unit_range()
            values = values * opacity + (1 - opacity) * self.ground
        return np.broadcast_to(values, (*self.size, self.bands))

    def _fits_eight_bits(self) -> bool:
        if self.is_float or (self.alpha and not self.alpha._fits_eight_bits()):
            return False
        assert self.white
        step = self.white / 255
        return step == 1 or (step.is_integer() and not (self.samples % int(step)).any())

    def _in_unit_range(self) -> np.ndarray:
        return self.samples.astype(np.float32) / np.float32(self.white)

    def _top_bytes(self) -> np.ndarray:
        assert self.white
        if self.white == 255 and not self.is_float:
            return self.samples.astype(np.uint8, copy=False)
        bits = int(self.white).bit_length()
        if bits > 8 and self.white == 2**bits - 1 and not self.is_float:
            return (self.samples >> (bits - 8)).astype(np.uint8)
        return np.rint(self._in_unit_range().clip(0, 1) * 255).astype(np.uint8)


def checked_together(given: Sequence[Raster], data_range: float | None) -> list[Raster]:
    """An image and any reference, each with a white that its samples lie within.

    16-bit samples that are all dark may be shallower data. They are refused, unless the other image shows the scale.
    """
    rasters = [raster.within_range(data_range) for raster in given]
    deep = [raster for raster in rasters if raster.white == 65535 and not data_range]
    if any(raster._uses_16_bits() for raster in deep) or not any(raster.samples.any() for raster in deep):
        return rasters
    brightest = max(deep, key=lambda raster: raster.samples.max())
    high = brightest.samples.max()
    bits = next(bits for bits in (8, 10, 12, 14) if high < 2**bits)
    raise InputError(
        f"{brightest.name} has 16 bits but no value above {high}, so white is unknown. If it holds {bits}-bit data, "
        f"score it with MODEL:data_range={2**bits - 1}, and if it is that dark, with data_range=65535. To train on it, "
        "save it with 8 bits."
    )


def _grey_as_rgb(pixels: np.ndarray) -> np.ndarray:
    return pixels.repeat(3, axis=2) if pixels.shape[2] == 1 else pixels


def raster_of(samples: np.ndarray, white: float | None, *, last_is_alpha: bool | None = None) -> Raster:
    """From [height, width] or [height, width, bands]. Unless it is said, two or four bands end in alpha."""
    samples = np.atleast_3d(samples)
    if last_is_alpha is None:
        last_is_alpha = samples.shape[2] in {2, 4}
    if not last_is_alpha:
        return Raster(samples, white)
    alpha = samples[..., -1:]
    opaque = white or np.iinfo(samples.dtype).max
    return Raster(samples[..., :-1], white, None if (alpha == opaque).all() else Raster(alpha, opaque))


def white_of(samples: np.ndarray, bits: int) -> float | None:
    """The value of white for a file's samples. Signed and 32-bit integers are taken as containers for 16 bits."""
    if samples.dtype.kind == "f":
        return 1
    if samples.dtype.kind == "u" and bits <= 16:
        return 2**bits - 1
    return 65535 if samples.min() >= 0 and 255 < samples.max() <= 65535 else None


def upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an orientation, given as the number that EXIF and TIFF both use."""
    if orientation in {5, 6, 7, 8}:
        samples = samples.swapaxes(0, 1)
    if orientation in {2, 3, 6, 7}:
        samples = samples[:, ::-1]
    if orientation in {3, 4, 7, 8}:
        samples = samples[::-1]
    return samples


def check_size(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        limit = f"{MAX_PIXELS // 10**6} megapixels"
        raise InputError(f"{width}x{height} is larger than the limit of {limit}. Cut it into parts.")
