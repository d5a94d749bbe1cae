"""python -m benchmarks.culling FOLDER MODEL... [--clean]

How no-reference models judge clean photographs that they have not seen, and copies with each of six faults at three
strengths. The middle strength is plainly visible. With --clean, there are no copies.
"""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

import jiqa
from jiqa.cli.process import tune_process
from jiqa.distortions import camera
from jiqa.images.folders import find_images
from jiqa.images.loading import load_image
from jiqa.images.sheets import viewing_size
from jiqa.support.faults import FAULTS
from jiqa.support.text import aligned

STRENGTHS = {
    "blur": (1 / 400, 1 / 160, 1 / 64),  # the radius, as a share of the shorter side
    "motion": (1 / 150, 1 / 50, 1 / 20),  # the length, likewise
    "noise": (6, 15, 35),
    "JPEG": (30, 10, 4),
    "WEBP": (30, 5, 0),
    "AVIF": (35, 15, 3),
    "overexposure": (1.5, 3, 4.5),
    "underexposure": (-1.5, -3, -4.5),
}
_LEVELS = 3
_PLAIN = 1


def faulty(pixels: np.ndarray, fault: str, level: int, number: int) -> np.ndarray:
    """The photograph's `number` chooses the codec, and seeds the rest."""
    rng = np.random.default_rng(number)
    shorter = min(pixels.shape[:2])
    if fault == "compression":
        codec = camera.CODECS[number % len(camera.CODECS)]
        return camera.compress(pixels, codec, STRENGTHS[codec][level])
    strength = STRENGTHS[fault][level]
    if fault == "blur":
        return camera.defocus(pixels, rng, strength * shorter)
    if fault == "motion":
        return camera.shake(pixels, rng, strength * shorter)
    return camera.sensor_noise(pixels, rng, strength) if fault == "noise" else camera.expose(pixels, strength)


def versions(file: Path, number: int, with_faults: bool) -> Iterator[np.ndarray]:
    """The photograph, it at a shorter side of 500, and then each fault's levels."""
    pixels = load_image(file)
    height, width = viewing_size(*pixels.shape[:2])
    yield pixels
    yield np.asarray(Image.fromarray(pixels).resize((width, height), Image.Resampling.LANCZOS))
    for fault in FAULTS if with_faults else ():
        for level in range(_LEVELS):
            yield faulty(pixels, fault, level, number)


def figures(scores: np.ndarray, named: np.ndarray) -> str:
    """From each photograph's `versions`, their scores and the faults that were named."""
    clean, reduced = scores[:, 0], scores[:, 1]
    text = f"{len(clean)} clean: median {np.median(clean):.1f}, from {clean.min():.1f} to {clean.max():.1f}; "
    text += f"at 500, median {np.median(reduced):.1f}; named no fault in {np.mean(named[:, 0] == 'None'):.3f}\n"
    if scores.shape[1] == 2:
        return text
    copies = scores[:, 2:].reshape(len(clean), len(FAULTS), _LEVELS)
    others = ~np.eye(len(clean), dtype=bool)
    beaten = (clean[:, None, None] > copies[None, :, :, _PLAIN])[others].mean(axis=0)
    is_right = named[:, 2:].reshape(copies.shape)[..., _PLAIN] == np.array(FAULTS)
    levels = np.concatenate([np.broadcast_to(clean[:, None, None], (*copies.shape[:2], 1)), copies], axis=-1)
    milder, harsher = np.triu_indices(1 + _LEVELS, 1)
    in_order = (levels[..., milder] > levels[..., harsher]).mean(axis=(0, 2))
    columns = [np.median(copies[..., _PLAIN], axis=0), beaten, is_right.mean(axis=0), in_order]
    rows = [[fault, *(f"{value:.3f}" for value in row)] for fault, *row in zip(FAULTS, *columns, strict=True)]
    text += aligned([["fault", "median", "beaten by another's clean", "named", "levels in order"], *rows])
    all_named = np.mean([*is_right.ravel(), *(named[:, 0] == "None")])
    return text + f"named rightly, clean ones included: {all_named:.3f}; levels in order: {in_order.mean():.3f}\n"


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("models", nargs="+")
    parser.add_argument("--clean", action="store_true")
    options = parser.parse_args()
    tune_process()
    scorers = [jiqa.load(model) for model in options.models]
    files = list(find_images(options.folder))
    details = [
        [scorer.details(pixels) for scorer in scorers]
        for number, file in enumerate(files)
        for pixels in versions(file, number, not options.clean)
    ]
    for model, own in zip(options.models, zip(*details, strict=True), strict=True):
        scores = np.reshape([each["score"] for each in own], (len(files), -1))
        named = np.reshape([str(each.get("fault", math.nan)) for each in own], scores.shape)
        print(f"{model}\n{figures(scores, named)}")


if __name__ == "__main__":
    main()
