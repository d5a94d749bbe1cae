"""Colour spaces, as ICC profiles and as the tags of ITU-T H.273 name them, and their conversion to sRGB.

Little CMS applies the profiles. It knows nothing of absolute light, so the tags, PQ and HLG among them, are applied
here by their formulas.
"""

import functools
import struct
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

Chromaticities: TypeAlias = tuple[float, ...]  # x and y of white, red, green and blue
Transfer: TypeAlias = Literal["srgb", "pq", "hlg", "log100", "log316"] | float  # a number is a gamma

WHITE_NITS = 203  # the reference white of ITU-R BT.2408, which becomes sRGB's white
_HLG_PEAK_NITS = 1000
_HLG_GAMMA = 1.2  # on a display of that peak

_D65 = (0.3127, 0.329)
_ILLUMINANT_C = (0.31, 0.316)
_P3 = (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)
_SMPTE_C = (*_D65, 0.63, 0.34, 0.31, 0.595, 0.155, 0.07)
_BT709 = (*_D65, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
_PRIMARIES = {
    1: _BT709,
    4: (*_ILLUMINANT_C, 0.67, 0.33, 0.21, 0.71, 0.14, 0.08),
    5: (*_D65, 0.64, 0.33, 0.29, 0.6, 0.15, 0.06),
    6: _SMPTE_C,
    7: _SMPTE_C,
    8: (*_ILLUMINANT_C, 0.681, 0.319, 0.243, 0.692, 0.145, 0.049),
    9: (*_D65, 0.708, 0.292, 0.17, 0.797, 0.131, 0.046),
    10: (1 / 3, 1 / 3, 1, 0, 0, 1, 0, 0),
    11: (0.314, 0.351, *_P3),
    12: (*_D65, *_P3),
    22: (*_D65, 0.63, 0.34, 0.295, 0.605, 0.155, 0.077),
}
# The other codes are sRGB's curve, "unspecified", and the curves of video, which displays show much like sRGB's.
_TRANSFERS: dict[int, Transfer] = {5: 2.8, 8: 1.0, 9: "log100", 10: "log316", 16: "pq", 17: 2.6, 18: "hlg"}
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])

_TOLERANCE = 3  # levels of 255, by which the many spellings of one space differ
_PIXELS_AT_ONCE = 2**16
_PEAK_SAMPLES = 2**16
_PEAK_QUANTILE = 0.995  # above it lie glints, and a codec's ringing


@dataclass(frozen=True)
class ColourSpace:
    """What an image's values stand for. Make one with the functions below, which give `SRGB` for all of its spellings.

    Attributes:
        primaries: The chromaticities of white, red, green and blue.
        transfer: The curve from a value to light.
        is_narrow: Whether black is 16 and white 235, of 255, as in video.
        profile: An ICC profile, which stands in place of the other attributes.
    """

    primaries: Chromaticities = _BT709
    transfer: Transfer = "srgb"
    is_narrow: bool = False
    profile: bytes = b""

    @property
    def is_hdr(self) -> bool:
        return self.transfer in {"pq", "hlg"}

    def light(self, values: np.ndarray) -> np.ndarray:
        """Linear light in the tagged primaries, from `[..., 3]` in 0-1. White is 1, which in HDR is `WHITE_NITS`."""
        if self.is_narrow:
            values = (values * 255 - 16) / 219
        values = values.clip(0, 1)
        match self.transfer:
            case "srgb":
                return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)
            case "pq":
                return _pq_nits(values) / WHITE_NITS
            case "hlg":
                scene = _hlg_scene_light(values)
                gain = self._luminance(scene)[..., None] ** (_HLG_GAMMA - 1)
                return np.asarray(scene * gain * (_HLG_PEAK_NITS / WHITE_NITS))
            case "log100" | "log316":
                decades = 2 if self.transfer == "log100" else 2.5
                return np.where(values > 0, 10 ** (decades * (values - 1)), 0)
            case gamma:
                return np.asarray(values**gamma)

    def peak(self, pixels: np.ndarray, white: float) -> float:
        """The luminance of an image's highlights, as a multiple of white's. It is 1 unless they exceed white."""
        if not self.is_hdr:
            return 1
        step = max(round((pixels[..., 0].size / _PEAK_SAMPLES) ** 0.5), 1)
        some = pixels[::step, ::step] * np.full(3, 1 / white, np.float32)
        return max(float(np.quantile(self._luminance(self.light(some)), _PEAK_QUANTILE)), 1)

    def to_srgb(self, pixels: np.ndarray, white: float, peak: float = 1) -> np.ndarray:
        """Convert `[..., 1 or 3]` to RGB: bytes to bytes, and anything else to float32 in 0-1.

        Colours outside sRGB are clipped, and highlights up to `peak` are compressed into its range.
        """
        rows = pixels.reshape(-1, 1, pixels.shape[-1])
        is_bytes = pixels.dtype == np.uint8 and white == 255
        if self.profile and is_bytes:
            return _through_profile(rows, self.profile).reshape(*pixels.shape[:-1], 3)
        converted = np.empty((len(rows), 1, 3), np.uint8 if is_bytes else np.float32)
        step = 16 * _PIXELS_AT_ONCE if self.profile else _PIXELS_AT_ONCE  # each call parses a profile anew
        for start in range(0, len(rows), step):
            values = rows[start : start + step] * np.full(3, 1 / white, np.float32)
            if self.profile:
                values = _through_profile(values, self.profile).clip(0, 1)
            else:
                light = _times(self.light(values), _to_bt709(self.primaries))
                values = _srgb_values(_rolled_off(light, peak).clip(0, 1))
            converted[start : start + step] = np.rint(values * 255) if is_bytes else values
        return converted.reshape(*pixels.shape[:-1], 3)

    def _luminance(self, light: np.ndarray) -> np.ndarray:
        return _times(light, _to_xyz(self.primaries)[1:2])[..., 0]


SRGB = ColourSpace()
ADOBE_RGB = ColourSpace((*_D65, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06), 563 / 256)


def from_codes(primaries: int, transfer: int, *, is_narrow: bool = False) -> ColourSpace:
    """From the code points of H.273. One that is unspecified or reserved means sRGB's."""
    return ColourSpace(_PRIMARIES.get(primaries, _BT709), transfer_of_code(transfer), is_narrow)


def transfer_of_code(code: int) -> Transfer:
    return _TRANSFERS.get(code, "srgb")


def transfer_of_gamma(exponent: float) -> Transfer:
    """From the exponent that encodes light. Programs write about 1/2.2 where they mean sRGB's curve."""
    return "srgb" if exponent <= 0 or abs(exponent - 1 / 2.2) <= 0.01 else 1 / exponent


def from_chromaticities(primaries: Chromaticities, transfer: Transfer) -> ColourSpace:
    """Primaries that are missing, or that span no colours, mean sRGB's."""
    if len(primaries) != len(_BT709) or primaries[1] <= 0 or abs(np.linalg.det(_xyz(primaries)[:, 1:])) < 1e-3:
        return ColourSpace(_BT709, transfer)
    known = (each for each in _PRIMARIES.values() if np.allclose(primaries, each, rtol=0, atol=0.005))
    return ColourSpace(next(known, primaries), transfer)


@functools.lru_cache(32)
def from_profile(profile: bytes) -> ColourSpace:
    """From an ICC profile. One that is damaged, or is for neither RGB nor grey, counts as absent, as in browsers."""
    if profile[16:20] not in {b"RGB ", b"GRAY"}:
        return SRGB
    try:
        if (tagged := _tagged_in(profile)).is_hdr:  # the rest of such a profile is a rendering for other displays
            return tagged
        space = ColourSpace(profile=profile)
        return SRGB if _show_alike(space, SRGB) else space
    except (RuntimeError, ValueError, struct.error):
        return SRGB


@functools.lru_cache(32)
def are_alike(first: ColourSpace, second: ColourSpace) -> bool:
    """Whether the same values are the same colours, as under a Display P3 profile and under its code points."""
    if first == second:
        return True
    return SRGB not in (first, second) and not (first.is_hdr or second.is_hdr) and _show_alike(first, second)


def _show_alike(first: ColourSpace, second: ColourSpace) -> bool:
    levels = np.arange(0, 256, 17, dtype=np.uint8)
    if _is_for_grey(first.profile) or _is_for_grey(second.profile):
        chart = levels[:, None].repeat(3, axis=1)
    else:
        chart = np.stack(np.meshgrid(levels, levels, levels), axis=-1)
    return bool(np.abs(first.to_srgb(chart, 255).astype(int) - second.to_srgb(chart, 255)).max() <= _TOLERANCE)


def _tagged_in(profile: bytes) -> ColourSpace:
    """The code points in a profile's `cicp` tag."""
    [count] = struct.unpack_from(">I", profile, 128)
    for name, offset, _ in struct.iter_unpack(">4sII", profile[132 : 132 + 12 * count]):
        if name == b"cicp":
            return from_codes(*struct.unpack_from("BB", profile, offset + 8))
    return SRGB


def _is_for_grey(profile: bytes) -> bool:
    return profile[16:20] == b"GRAY"


def _through_profile(rows: np.ndarray, profile: bytes) -> np.ndarray:
    """`[pixels, 1, 1 or 3]` to sRGB of the same type. A grey profile is applied to each band."""
    import imagecodecs

    transform = functools.partial(imagecodecs.cms_transform, outcolorspace="rgb", planar=False, outplanar=False)
    srgb = imagecodecs.cms_profile("srgb")
    if _is_for_grey(profile):
        rows = transform(rows[:, 0], profile, srgb, colorspace="gray")[:, None, :, 1]
        return np.broadcast_to(rows, (len(rows), 1, 3))
    return transform(np.broadcast_to(rows, (len(rows), 1, 3)), profile, srgb, colorspace="rgb")


def _pq_nits(values: np.ndarray) -> np.ndarray:
    """The EOTF of SMPTE ST 2084."""
    power = values ** (32 / 2523)
    return np.asarray(10_000 * ((power - 107 / 128).clip(0) / (2413 / 128 - 2392 / 128 * power)) ** (8192 / 1305))


def _hlg_scene_light(values: np.ndarray) -> np.ndarray:
    """The inverse of the OETF of ITU-R BT.2100."""
    return np.where(values <= 0.5, values**2 / 3, (np.exp((values - 0.55991073) / 0.17883277) + 0.28466892) / 12)


def _srgb_values(light: np.ndarray) -> np.ndarray:
    return np.where(light <= 0.0031308, light * 12.92, 1.055 * light ** (1 / 2.4) - 0.055)


def _rolled_off(light: np.ndarray, peak: float) -> np.ndarray:
    """Bring `peak` down to 1, keeping each hue. Light below a knee, of 1 / peak and at least half of white, stays."""
    if peak <= 1:
        return light
    knee = max(1 / peak, 0.5)
    brightest = functools.reduce(np.maximum, np.moveaxis(light, -1, 0)).clip(knee)[..., None]
    excess = (brightest - knee) / (1 - knee)
    compressed = excess / (1 + excess * (1 - (1 - knee) / (peak - knee)))
    return np.asarray(light * ((knee + (1 - knee) * compressed) / brightest))


def _times(colours: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (colours.reshape(-1, 3) @ matrix.T.astype(np.float32)).reshape(*colours.shape[:-1], -1)


def _xyz(primaries: Chromaticities) -> np.ndarray:
    """[3, 4]: x, y and z of white, red, green and blue."""
    x, y = np.reshape(primaries, (4, 2)).T
    return np.array([x, y, 1 - x - y])


def _to_xyz(primaries: Chromaticities) -> np.ndarray:
    xyz = _xyz(primaries)
    return np.asarray(xyz[:, 1:] * np.linalg.solve(xyz[:, 1:], xyz[:, 0] / xyz[1, 0]))


@functools.lru_cache(32)
def _to_bt709(primaries: Chromaticities) -> np.ndarray:
    """The matrix to linear sRGB. White stays white, by Bradford's adaptation."""
    own, wanted = (_BRADFORD @ _to_xyz(each) for each in (primaries, _BT709))
    return np.linalg.solve(wanted, own * (wanted.sum(axis=1) / own.sum(axis=1))[:, None])
