"""What can be said of the built-in scorers without loading JAX."""

import math
import os
from typing import NamedTuple

from jiqa.support.errors import InputError


class Entry(NamedTuple):
    about: str
    score_range: tuple[float, float]
    higher_is_better: bool = True
    needs_reference: bool = True


class Shipped(NamedTuple):
    about: str
    backbone_hashes: tuple[str, ...] = ()  # of the hub's files, where the package holds only jiqa's own layers


_SIGLIP_SHA256 = "2c63cb7d1f2e95ba501893cbb8faeb4ea9a3af295498d35097126228659c2af8"
_DINOV2_SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
SHIPPED = {
    "photo-v2": Shipped("the most accurate; names faults; downloads 901 MB once", (_SIGLIP_SHA256, _DINOV2_SHA256)),
    "photo-lite-v3": Shipped("quick; names faults; needs no download"),
}
DEFAULT_MODEL = "photo-lite"
ALIASES = {"photo": "photo-v2", **dict.fromkeys(("photo-lite", "default", "fast"), "photo-lite-v3")}
_REMOVED = {
    "photo-v1": "photo",
    **dict.fromkeys(("default-v1", "fast-v1", "photo-lite-v1", "photo-lite-v2"), "photo-lite"),
}
METRICS = {
    "psnr": Entry("peak signal-to-noise ratio, in dB", (0.0, math.inf)),
    "ssim": Entry("structural similarity", (-1.0, 1.0)),
    "ms_ssim": Entry("structural similarity at five scales", (0.0, 1.0)),
    "gmsd": Entry("gradient magnitude similarity deviation", (0.0, 0.5), higher_is_better=False),
    "fsim": Entry("feature similarity, with colour", (0.0, 1.0)),
    "vsi": Entry("visual saliency-induced index", (0.0, 1.0)),
    "niqe": Entry("distance from natural photographs", (0.0, math.inf), higher_is_better=False, needs_reference=False),
}
PERCEPTUAL = {
    "lpips": Entry("distance in AlexNet's features; downloads 244 MB once", (0.0, math.inf), higher_is_better=False),
    "dists": Entry("distance in VGG-16's statistics; downloads 553 MB once", (0.0, 2.0), higher_is_better=False),
}


def shipped_name(model: object) -> str | None:
    """The full name of a shipped model, from that or its alias. A `Path` names none."""
    spelling = model.lower() if isinstance(model, str) else ""
    return spelling if spelling in SHIPPED else ALIASES.get(spelling)


def refuse_removed(model: object) -> None:
    """Raise an error with the upgrade step, if this names a model that jiqa no longer has, and no directory."""
    if isinstance(model, str) and (successor := _REMOVED.get(model.lower())) and not os.path.exists(model):
        raise InputError(
            f"The model {model} was removed. Use {successor}; its scores differ, so measure any stored scores and "
            "thresholds again."
        )


def describe_scale(score_range: tuple[float, float], higher_is_better: bool) -> str:
    low, high = score_range
    span = f"{low:g} and up" if high == math.inf else f"{low:g} to {high:g}"
    if low == -math.inf:
        span = "any scale"
    return f"{span}, {'higher' if higher_is_better else 'lower'} is better"
