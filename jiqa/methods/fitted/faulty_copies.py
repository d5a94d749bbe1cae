"""Copies of clean photographs with synthetic faults, and how severe each fault is."""

import math
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageEnhance, ImageFilter

from jiqa.distortions import camera
from jiqa.images.sheets import sheet_of
from jiqa.metrics import gmsd
from jiqa.models.sheet_parts import GRID, PATCH, patches_of
from jiqa.support.faults import FAULTS, LOCAL_FAULTS

_GMSD_SCALE = 0.1  # a GMSD of this leaves 1/e of the quality
# How much the full size counts beside the viewing size. A large photograph is seldom sharp to the pixel.
_FULL_SIZE_SHARES = {"blur": 1 / 3, "motion": 1 / 3, "noise": 2 / 3, "compression": 2 / 3}
_AS_THEY_HAPPEN = ("blur", "motion", "overexposure", "underexposure", "noise", "compression")
_QUALITIES = {"JPEG": (3, 70), "WEBP": (1, 60), "AVIF": (4, 50)}
_KINDS = (*FAULTS, "compression")  # twice, since it has three codecs
_MIXED_SHARE = 0.25
_CLIPPED = 250


class Copy(NamedTuple):
    sheet: np.ndarray
    severities: np.ndarray  # [faults]: the share of the quality that each takes
    by_scale: np.ndarray  # [2, local faults]: the same at viewing size alone, and at full size alone


def copies_of(source: np.ndarray, rng: np.random.Generator) -> list[Copy]:
    """Copies of one random part of a photograph: a clean one, one for each fault, and a second compressed one."""
    clean = _harmless_variant(source, rng)
    sheet = sheet_of(clean)
    chosen: list[set[str]] = [set(), *({fault} for fault in _KINDS)]
    for faults in chosen[1:]:
        if rng.random() < _MIXED_SHARE:
            faults.add(str(rng.choice([fault for fault in FAULTS if not _are_rivals(fault, *faults)])))
    return [_with_faults(clean, sheet, faults, rng) for faults in chosen]


def badly_exposed(sheet: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Too bright, then too dark, with the severities. They are the same in every repeat, so their features are kept."""
    rng = np.random.default_rng(zlib.crc32(sheet.tobytes()))
    for fault in FAULTS[LOCAL_FAULTS:]:
        stops = _stops(fault, rng)
        exposed = camera.expose(sheet, stops)
        yield exposed, -math.expm1(-_exposure_loss(stops, sheet, exposed))


def on_a_plain_ground(pixels: np.ndarray) -> np.ndarray:
    """An oval of the photograph before a studio's wall, from dark to white. It too is the same in every repeat."""
    rng = np.random.default_rng(zlib.crc32(pixels.tobytes()))
    height, width, _ = pixels.shape
    down = np.linspace(-1, 1, height, dtype=np.float32)[:, None, None]
    across = np.linspace(-1, 1, width, dtype=np.float32)[:, None]
    half_height, half_width = rng.uniform(0.45, 0.9, 2).tolist()
    row, column = rng.uniform(-0.2, 0.2, 2).tolist()
    distance = np.hypot((down - row) / half_height, (across - column) / half_width)
    inside = (100 * (1 - distance)).clip(0, 1)
    colour = np.float32(rng.uniform(30, 290) + rng.normal(0, 8, 3))
    wall = (colour + rng.normal(0, 8) * down + rng.normal(0, 8) * across).clip(0, 255)
    return np.asarray((wall + inside * (pixels - wall)).round(), np.uint8)


def _are_rivals(first: str, second: str) -> bool:
    return {first, second} <= {"blur", "motion"} or {first, second} <= {"overexposure", "underexposure"}


def _harmless_variant(source: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    height, width, _ = source.shape
    shorter = min(height, width)
    is_large = shorter >= 900 and rng.random() < 0.7
    usual_side = min(shorter / 1.4, 500)
    side = _between(rng, 800, min(1.3 * shorter, 2400)) if is_large else _between(rng, 0.8, 1.4) * usual_side
    kept = min(shorter, max(shorter * rng.uniform(0.5, 1.3), side / (1.5 if side > 1400 else 1)))
    box = np.minimum([width, height], kept * rng.uniform(1, 1.3))
    corner = rng.random(2) * ([width, height] - box)
    new_width, new_height = np.round(box * side / kept).astype(int).tolist()
    if not is_large and rng.random() < 0.25:  # squeezed, as some collections store them
        new_width = round(new_width * _between(rng, 0.7, 1))
    method = Image.Resampling.LANCZOS if rng.random() < 0.5 else Image.Resampling.BICUBIC
    left, top = corner.tolist()
    right, bottom = np.minimum(corner + box, [width, height]).tolist()
    image = Image.fromarray(source).resize((new_width, new_height), method, (left, top, right, bottom), reducing_gap=2)
    if rng.random() < 0.4:
        image = ImageEnhance.Color(image).enhance(max(rng.uniform(-0.3, 1.5), 0))
    if rng.random() < 0.2:
        image = image.filter(ImageFilter.UnsharpMask(rng.uniform(0.6, 1.5), int(rng.integers(30, 120)), 0))
    return camera.expose(np.asarray(image), rng.uniform(-0.4, 0.5))


def _with_faults(pixels: np.ndarray, sheet: np.ndarray, faults: set[str], rng: np.random.Generator) -> Copy:
    severities = np.zeros(len(FAULTS), np.float32)
    by_scale = np.zeros((2, LOCAL_FAULTS), np.float32)
    for fault in [fault for fault in _AS_THEY_HAPPEN if fault in faults]:
        place = FAULTS.index(fault)
        before = sheet
        if fault in _FULL_SIZE_SHARES:
            pixels = _with_local_fault(pixels, fault, rng)
            sheet = sheet_of(pixels)
            losses = np.asarray(gmsd(_mosaics(sheet), _mosaics(before))) / _GMSD_SCALE
            by_scale[:, place] = -np.expm1(-losses)
            loss = losses[0] + _FULL_SIZE_SHARES[fault] * (losses[1] - losses[0])
        else:
            stops = _stops(fault, rng)
            pixels = camera.expose(pixels, stops)
            sheet = sheet_of(pixels)
            loss = _exposure_loss(stops, before, sheet)
        severities[place] = -math.expm1(-loss)
    if "compression" not in faults and rng.random() < 0.4:  # as a camera saves it
        sheet = sheet_of(camera.compress(pixels, "JPEG", rng.uniform(85, 98)))
    return Copy(sheet, severities, by_scale)


def _with_local_fault(pixels: np.ndarray, fault: str, rng: np.random.Generator) -> np.ndarray:
    shorter = min(pixels.shape[:2])
    if fault == "blur":
        return camera.defocus(pixels, rng, _between(rng, 0.6 + shorter / 2000, max(0.04 * shorter, 8)))
    if fault == "motion":
        shaken = camera.shake(pixels, rng, _between(rng, 2 + shorter / 700, max(0.08 * shorter, 16)))
        return _partly(shaken, pixels, rng) if rng.random() < 0.35 else shaken
    if fault == "noise":
        return camera.sensor_noise(pixels, rng, _between(rng, 3, 50))
    codec = str(rng.choice(camera.CODECS, p=[0.5, 0.25, 0.25]))
    top, left = rng.integers(16, size=2)  # a cropped photograph has its blocks at any offset
    shifted = np.pad(pixels, ((top, 0), (left, 0), (0, 0)), "symmetric")
    return camera.compress(shifted, codec, _between(rng, *_QUALITIES[codec]))[top:, left:]


def _partly(shaken: np.ndarray, still: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Part of a scene may keep pace with the camera, and a flash or a pause leaves a sharp ghost."""
    shares = (255 * rng.normal(rng.uniform(0.7, 1.1), 0.4, (3, 3)).clip(0, 1)).astype(np.uint8)
    mask = Image.fromarray(shares).resize(shaken.shape[1::-1], Image.Resampling.BILINEAR)
    return np.asarray(Image.composite(Image.fromarray(shaken), Image.fromarray(still), mask))


def _stops(fault: str, rng: np.random.Generator) -> float:
    return rng.uniform(0.7, 4) if fault == "overexposure" else -rng.uniform(0.7, 5.5)


def _exposure_loss(stops: float, before: np.ndarray, after: np.ndarray) -> float:
    """GMSD says little of exposure. Half a stop is free, and more costs by the highlights that it clips or dims."""
    if stops > 0:
        clipped = np.mean(after >= _CLIPPED) - np.mean(before >= _CLIPPED)
        return float((stops - 0.5) * (0.12 + 0.7 * clipped))
    highlights = np.percentile(after[::3, ::3].max(axis=-1), 99) / 255
    return float((-stops - 0.5) * 0.4 * (1 - highlights))


def _mosaics(sheet: np.ndarray) -> np.ndarray:
    """[2, 448, 448, 3]: the patches of each scale, side by side."""
    patches = patches_of(sheet[None]).reshape(2, GRID, GRID, PATCH, PATCH, 3)
    return np.asarray(patches.swapaxes(2, 3).reshape(2, GRID * PATCH, GRID * PATCH, 3))


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    """Uniform in its logarithm."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))
