"""The distortions that RankIQA trains on. docs/distortions.md lists the departures."""

from dataclasses import replace
from functools import partial

from jiqa.distortions import operations
from jiqa.distortions.distortion import Distortion, Operation, Pixels, Randomness, to_whole_values
from jiqa.support.errors import InputError, choices

_BLUR = Distortion("blur", operations.blur, (7, 15, 39, 91, 199), "spatial")
_NOISE = Distortion("noise", operations.white_noise, tuple(2.0**e for e in (-10, -7.5, -5.5, -3.5, 0)), "pointwise")
_JPEG = Distortion("jpeg", operations.jpeg, (43, 12, 7, 4, 0), "host")
_JPEG2000 = Distortion("jpeg2000", operations.jpeg2000, (0.46, 0.16, 0.07, 0.04, 0.02), "host")

# Our own: two levels milder than Waterloo's, and one between each two of its first four.
_FINE = (
    replace(_BLUR, strengths=(3, 5, 7, 11, 15, 25, 39, 59, 91, 199)),
    replace(_NOISE, strengths=tuple(2.0**e for e in (-13, -11.5, -10, -8.75, -7.5, -6.5, -5.5, -4.5, -3.5, 0))),
    replace(_JPEG, strengths=(80, 60, 43, 22, 12, 9, 7, 5, 4, 0)),
    replace(_JPEG2000, strengths=(1.5, 0.8, 0.46, 0.27, 0.16, 0.11, 0.07, 0.053, 0.04, 0.02)),
)

_VARIANCES = (0.001, 0.005, 0.01, 0.05)
_TID2013 = (
    replace(_NOISE, strengths=_VARIANCES),
    Distortion("colour_noise", operations.colour_noise, (0.0140, 0.0198, 0.0343, 0.0524), "pointwise"),
    Distortion("high_frequency_noise", operations.high_frequency_noise, _VARIANCES, "spatial"),
    Distortion("impulse_noise", operations.impulse_noise, (0.005, 0.01, 0.05, 0.1), "pointwise"),
    Distortion("quantization", operations.quantization, (9, 7, 5, 3), "spatial"),
    replace(_BLUR, strengths=_BLUR.strengths[:4]),
    Distortion("denoising", operations.denoising, _VARIANCES, "spatial"),
    replace(_JPEG, strengths=_JPEG.strengths[:4]),
    replace(_JPEG2000, strengths=_JPEG2000.strengths[:4]),
    Distortion("pattern_noise", operations.pattern_noise, (30, 70, 150, 300), "spatial"),
    Distortion("blocks", operations.painted_blocks, ((2, -255), (4, 50), (8, 30), (16, 0)), "spatial"),
    Distortion("mean_shift_up", operations.mean_shift, (15, 30, 45, 60), "pointwise"),
    Distortion("mean_shift_down", operations.mean_shift, (-15, -30, -45, -60), "pointwise"),
    Distortion("contrast_up", operations.contrast, (1.2, 1.4, 1.6, 1.8), "pointwise"),
    Distortion("contrast_down", operations.contrast, (0.85, 0.7, 0.55, 0.4), "pointwise"),
    Distortion("saturation", operations.saturation, (0.4, 0.0, -0.4, -0.8), "pointwise"),
    Distortion("multiplicative_noise", operations.multiplicative_noise, (0.05, 0.09, 0.13, 0.2), "pointwise"),
    Distortion("dither", operations.dither, (64, 32, 16, 8), "host"),
    Distortion("chromatic_aberration", operations.chromatic_aberration, (2, 6, 10, 14), "spatial"),
)


def _after_blur(side: int, operation: Operation, pixels: Pixels, key: Randomness, strength: float) -> Pixels:
    return operation(to_whole_values(operations.blur(pixels, key, side)), key, strength)


# Only images with the same blur are in a known order, so each blur heads its own group.
_MULTIPLE = tuple(
    Distortion(
        f"blur{level}_{second.name}",
        partial(_after_blur, side, second.operation),
        second.strengths[:3],
        "host" if second.kind == "host" else "spatial",
    )
    for second in (_JPEG, _NOISE)
    for level, side in enumerate(_BLUR.strengths[:3], start=1)
)

RECIPES: dict[str, tuple[Distortion, ...]] = {
    "waterloo": (_BLUR, _NOISE, _JPEG, _JPEG2000),
    "waterloo_fine": _FINE,
    "blur_fine": _FINE[:1],
    "jpeg": (_JPEG,),
    "tid2013": _TID2013,
    "live_md": _MULTIPLE,
}
"""The distortions of each recipe, by the name that configs and `jiqa distort` use."""


def check_recipe(name: str) -> None:
    if name not in RECIPES:
        raise InputError(f"There is no recipe '{name}'. {choices(name, RECIPES)}")
