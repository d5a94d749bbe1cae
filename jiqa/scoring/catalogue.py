"""The tables of shipped models and built-in metrics. They can be read without loading JAX."""

import math
import os
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from jiqa.support.errors import InputError

_CLASSICAL = "jiqa.scoring.classical:ClassicalBackend"
_NIQE = "jiqa.scoring.classical:NiqeBackend"
_PERCEPTUAL = "jiqa.scoring.perceptual:PerceptualBackend"


class BuiltIn(NamedTuple):
    """A built-in metric. Its classes are given by name, so that only what is scored with has to be imported."""

    definition: str  # in `jiqa.metrics`. A classical metric's fields are its options
    about: str
    score_range: tuple[float, float]
    higher_is_better: bool = True
    needs_reference: bool = True
    map_label: str = "similarity"  # or empty, if it has no map
    map_limits: tuple[float, float] = (0.5, 1.0)  # from plainly bad to good
    backend: str = _CLASSICAL
    options: Mapping[str, Any] = {}  # the type of each further one

    @property
    def has_network(self) -> bool:
        return self.backend == _PERCEPTUAL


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
    "psnr": BuiltIn(
        "psnr:PSNR", "peak signal-to-noise ratio, in dB", (0.0, math.inf), map_label="dB", map_limits=(15.0, 45.0)
    ),
    "ssim": BuiltIn("ssim:SSIM", "structural similarity", (-1.0, 1.0)),
    "ms_ssim": BuiltIn("ssim:MultiscaleSSIM", "structural similarity at five scales", (0.0, 1.0)),
    "gmsd": BuiltIn("gmsd:GMSD", "gradient magnitude similarity deviation", (0.0, 0.5), higher_is_better=False),
    "fsim": BuiltIn("fsim:FSIM", "feature similarity, with colour", (0.0, 1.0)),
    "vsi": BuiltIn("vsi:VSI", "visual saliency-induced index", (0.0, 1.0), map_limits=(0.8, 1.0)),
    "niqe": BuiltIn(
        "niqe:BlockFeatures",
        "distance from natural photographs",
        (0.0, math.inf),
        higher_is_better=False,
        needs_reference=False,
        map_label="",
        backend=_NIQE,
    ),
    "lpips": BuiltIn(
        "lpips:LPIPS",
        "distance in AlexNet's features; downloads 244 MB once",
        (0.0, math.inf),
        higher_is_better=False,
        map_label="1 - distance",
        map_limits=(0.4, 1.0),
        backend=_PERCEPTUAL,
        options={"net": Literal["alex", "vgg"]},
    ),
    "dists": BuiltIn(
        "dists:DISTS",
        "distance in VGG-16's statistics; downloads 553 MB once",
        (0.0, 2.0),
        higher_is_better=False,
        map_label="1 - distance",
        map_limits=(0.4, 1.0),
        backend=_PERCEPTUAL,
        options={"resize": bool},  # a longer shorter side to 256, as its authors' script does
    ),
}
CLASSICAL = [name for name, row in METRICS.items() if not row.has_network]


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
