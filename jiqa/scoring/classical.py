"""The classical metrics as scorers, on their published scales."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import msgspec
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa import metrics
from jiqa.metrics import any_size
from jiqa.metrics.niqe import FEATURES, whole_blocks
from jiqa.metrics.planes import SMALLEST_SIDES, TAKE_ANY_BANDS
from jiqa.metrics.ssim import Edges, WindowName, whole_map
from jiqa.scoring.catalogue import METRICS
from jiqa.scoring.reading import Checked, Reading
from jiqa.scoring.scorer import QualityMap, Scorer
from jiqa.support.errors import InputError


class _GreySwitches(Reading, frozen=True):
    """A switch that is left at None keeps its default, which for a score and for a loss may differ."""

    round_grey: bool | None = None


class _SSIMSwitches(_GreySwitches, frozen=True):
    downsample: bool | None = None
    per_band: bool | None = None
    window: WindowName | None = None
    edges: Edges | None = None


class _MultiscaleSwitches(_GreySwitches, frozen=True):
    weighted_sum: bool | None = None


class _FSIMSwitches(Reading, frozen=True):
    chromatic: bool | None = None


class _Formula(NamedTuple):
    """A metric's functions. They are plain functions and partials, so that it can be pickled."""

    function: Callable[..., Array]
    on_host: Callable[..., Any] | None  # the same, with no compiling for each size
    loss: Callable[..., Array]
    local: Callable[..., Array] | None = None
    options: Reading = Reading()
    label: str = "similarity"
    limits: tuple[float, float] = (0.5, 1.0)


def _complement(measure: Callable[..., Array], *images: ArrayLike, **options: Any) -> Array:
    return 1 - measure(*images, **options)


def _psnr_loss(images: ArrayLike, reference: ArrayLike, **options: Any) -> Array:
    return -jnp.minimum(metrics.psnr(images, reference, **options), 100)


def _without_switches(local: Callable[..., Array], image: ArrayLike, reference: ArrayLike, **_: Any) -> Array:
    return local(image, reference)


def _niqe_of_whole_blocks(image: np.ndarray, model: metrics.PristineModel | None) -> Array:
    return metrics.niqe(whole_blocks(image), model)


def _niqe(model: metrics.PristineModel | None = None) -> _Formula:
    function = partial(metrics.niqe, model=model)
    return _Formula(function, partial(_niqe_of_whole_blocks, model=model), function)


# As losses, the metrics leave grey unrounded, so that the smallest change of a pixel counts.
_FORMULAS = {
    "psnr": _Formula(metrics.psnr, any_size.psnr, _psnr_loss, metrics.psnr_map, label="dB", limits=(15.0, 45.0)),
    "ssim": _Formula(
        metrics.ssim,
        any_size.ssim,
        partial(_complement, metrics.ssim, round_grey=False),
        whole_map,
        _SSIMSwitches(),
    ),
    "ms_ssim": _Formula(
        metrics.ms_ssim,
        any_size.ms_ssim,
        partial(_complement, metrics.ms_ssim, round_grey=False),
        partial(_without_switches, metrics.ms_ssim_map),
        _MultiscaleSwitches(),
    ),
    "gmsd": _Formula(
        metrics.gmsd,
        any_size.gmsd,
        partial(metrics.gmsd, round_grey=False),
        partial(_without_switches, metrics.gmsd_map),
        _GreySwitches(),
    ),
    "fsim": _Formula(metrics.fsim, None, partial(_complement, metrics.fsim), metrics.fsim_map, _FSIMSwitches()),
    "vsi": _Formula(metrics.vsi, any_size.vsi, partial(_complement, metrics.vsi), metrics.vsi_map, limits=(0.8, 1.0)),
    "niqe": _niqe(),
}


class MetricScorer(Scorer):
    def __init__(self, name: str, formula: _Formula | None = None) -> None:
        self.name = name
        self._metric = name.partition(":")[0]
        _, self.score_range, self.higher_is_better, self.needs_reference = METRICS[self._metric]
        self.smallest_side = SMALLEST_SIDES[self._metric]
        self._formula = formula or _FORMULAS[self._metric]
        self.has_map = self._formula.local is not None
        self._reading = self._formula.options
        self._takes_mask = self.needs_reference
        self._takes_any_bands = self._metric in TAKE_ANY_BANDS

    def loss(self, images: ArrayLike, reference: ArrayLike | None = None, *, mask: ArrayLike | None = None) -> Array:
        self._refuse_mask(mask)
        if not self.needs_reference:
            return self._formula.loss(self._reading.traced(images))
        if reference is None:
            raise InputError(f"{self.name} needs a reference: call loss(images, reference).")
        shared = {name: getattr(self._reading, name) for name in ("data_range", "luma", "border")}
        region = self._mask if mask is None else mask
        return self._formula.loss(images, reference, mask=region, **shared, **self._switches())

    def _switches(self) -> dict[str, Any]:
        """The function's own options that the user has set."""
        options = msgspec.structs.asdict(self._reading).items()
        return {name: value for name, value in options if name not in Reading.__struct_fields__ and value is not None}

    def _prepare(self, pair: Checked) -> float:
        measure = self._formula.on_host or self._formula.function
        if not self.needs_reference:
            return float(measure(*pair.as_learned()))
        arrays = self._arrays(pair)
        switches = self._switches()
        if isinstance(self._reading, _GreySwitches):
            # MATLAB rounds the grey of 8-bit colour, and floats in colour stand for that. Deeper data keeps its depth.
            is_eight_bit = all(
                pixels.dtype == np.uint8 or (raster.is_float and raster.samples.shape[2] == 3)
                for raster, pixels in zip(pair.rasters, arrays, strict=True)
            )
            switches["round_grey"] = is_eight_bit and switches.get("round_grey", True)
        if pair.mask is not None:
            return float(self._formula.function(*arrays, mask=pair.mask, **switches))
        return float(measure(*arrays, **switches))

    def _map(self, pair: Checked) -> QualityMap:
        assert self._formula.local
        local = self._formula.local(*self._arrays(pair), **self._switches())
        return QualityMap(np.asarray(local), None, self._formula.label, self._formula.limits)

    def _arrays(self, pair: Checked) -> list[np.ndarray]:
        if not self._takes_any_bands:
            pair.image.require_colour()
        return [raster.exact() for raster in pair.rasters]


def niqe_from_matlab(path: Path) -> MetricScorer:
    """NIQE with the model in the authors' modelparameters.mat."""
    import scipy.io

    advice = "Name modelparameters.mat of the authors' release, which holds mu_prisparam and cov_prisparam."
    if not path.is_file():
        raise InputError(f"{path}: no such file. {advice}")
    try:
        content = scipy.io.loadmat(path)
        mean, covariance = (
            content["mu_prisparam"].reshape(FEATURES),
            content["cov_prisparam"].reshape(FEATURES, FEATURES),
        )
        model = metrics.PristineModel.from_covariance(mean, covariance)
    except Exception as error:  # SciPy's reader raises errors of almost any type on other content
        raise InputError(f"{path} is not a NIQE model ({error!r}). {advice}") from error
    return MetricScorer(f"niqe:{path}", _niqe(model))
