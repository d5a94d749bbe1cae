"""ICC profiles of RGB and grey images. One that is damaged counts as absent."""

import functools
import io

import numpy as np
from PIL import ImageCms

_TOLERANCE = 3  # levels of 255, by which the many spellings of sRGB differ


def to_srgb(pixels: np.ndarray, profile: bytes) -> np.ndarray:
    """[height, width, 1 or 3], uint8 or float32 in 0-1, to RGB of the same type."""
    import imagecodecs

    if not _is_for_grey(profile):
        values, space = np.broadcast_to(pixels, (*pixels.shape[:2], 3)).copy(), "rgb"
    elif (pixels == pixels[..., :1]).all():
        values, space = np.ascontiguousarray(pixels[..., 0]), "gray"
    else:  # the profile cannot be this image's
        return pixels
    srgb = imagecodecs.cms_profile("srgb")
    converted = imagecodecs.cms_transform(
        values, profile, srgb, colorspace=space, outcolorspace="rgb", planar=False, outplanar=False
    )
    return converted if converted.dtype == np.uint8 else converted.clip(0, 1)


def differs_from_srgb(profile: bytes) -> bool:
    return not are_alike(profile, b"")


@functools.lru_cache(32)
def are_alike(first: bytes, second: bytes) -> bool:
    """Whether they show the same values as the same colours. No profile means sRGB."""
    if first == second:
        return True
    levels = np.arange(0, 256, 17, dtype=np.uint8)
    if _is_for_grey(first) or _is_for_grey(second):
        chart = levels[None, :, None].repeat(3, axis=2)
    else:
        chart = np.stack(np.meshgrid(levels, levels, levels), axis=-1).reshape(len(levels), -1, 3)
    return bool(np.abs(_shown(chart, first) - _shown(chart, second)).max() <= _TOLERANCE)


def description(profile: bytes) -> str:
    if not differs_from_srgb(profile):
        return "sRGB"
    try:
        name = ImageCms.getProfileDescription(io.BytesIO(profile)).strip()
    except ImageCms.PyCMSError:
        name = ""
    return f"'{name[:60]}'" if name else "a colour space of its own"


def _is_for_grey(profile: bytes) -> bool:
    return profile[16:20] == b"GRAY"


def _shown(chart: np.ndarray, profile: bytes) -> np.ndarray:
    try:
        return (to_srgb(chart, profile) if profile else chart).astype(int)
    except (RuntimeError, ValueError):
        return chart.astype(int)
