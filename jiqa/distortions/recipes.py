"""The distortions that RankIQA trains on, at its published strengths."""

from jiqa.distortions import codecs, noise
from jiqa.distortions.blur import blur
from jiqa.distortions.distortion import Distortion

_WATERLOO = (
    Distortion("blur", blur, (7, 15, 39, 91, 199), "spatial"),
    Distortion("noise", noise.white_noise, tuple(2.0**e for e in (-10, -7.5, -5.5, -3.5, 0)), "pointwise"),
    Distortion("jpeg", codecs.jpeg, (43, 12, 7, 4, 0), "host"),
    Distortion("jpeg2000", codecs.jpeg2000, (0.46, 0.16, 0.07, 0.04, 0.02), "host"),
)

RECIPES: dict[str, tuple[Distortion, ...]] = {"waterloo": _WATERLOO}
