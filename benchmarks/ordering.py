"""python -m benchmarks.ordering MODEL FOLDER [--size WIDTHxHEIGHT]

The share of pairs of levels that a no-reference model puts in order, on photographs that it has not seen. Each
distortion has the original and five strengths, which lie between those of `waterloo_fine`.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

import jiqa
from jiqa.cli.process import tune_process
from jiqa.data.folders import find_images
from jiqa.data.images import load_image
from jiqa.distortions import RECIPES

BETWEEN = {
    "blur": (9, 19, 31, 49, 131),
    "noise": tuple(2.0**exponent for exponent in (-9.4, -7, -5, -4, -2)),
    "jpeg": (32, 16, 10, 6, 2),
    "jpeg2000": (0.36, 0.2, 0.09, 0.06, 0.03),
}


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("model")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", help="first scale and crop each photograph to this")
    options = parser.parse_args()
    tune_process()
    scorer, rng = jiqa.load(options.model), np.random.default_rng(0)
    distortions = [replace(distortion, strengths=BETWEEN[distortion.name]) for distortion in RECIPES["waterloo"]]
    scores = []
    for file in find_images(options.folder):
        image = load_image(file)
        if options.size:
            width, height = map(int, options.size.split("x"))
            image = np.asarray(ImageOps.fit(Image.fromarray(image), (width, height)))
        original = scorer(image)
        scores.append([[original, *scorer([d(image, rng, level) for level in range(1, 6)])] for d in distortions])
    milder, harsher = np.triu_indices(6, 1)
    quality = np.array(scores) * (1 if scorer.higher_is_better else -1)
    for distortion, share in zip(distortions, (quality[..., milder] > quality[..., harsher]).mean((0, 2)), strict=True):
        print(f"{distortion.name}: {share:.3f} of {len(scores) * len(milder)} pairs")


if __name__ == "__main__":
    main()
