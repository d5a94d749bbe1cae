"""The classical metrics as scorers, on their published scales."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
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
from jiqa.scoring.backend import Backend, QualityMap
from jiqa.scoring.catalogue import METRICS
from jiqa.scoring.options import ScorerOptions, ValidatedPair
from jiqa.scoring.scorer import Scorer
from jiqa.support.errors import InputError


class _GreySwitches(ScorerOptions, frozen=True):
    """A switch that is left at None keeps its default, which for a score and for a loss may differ."""

    round_grey: bool | None = None


class _SSIMSwitches(_GreySwitches, frozen=True):
    downsample: bool | None = None
    per_band: bool | None = None
    window: WindowName | None = None
    edges: Edges | None = None


class _MultiscaleSwitches(_GreySwitches, frozen=True):
    weighted_sum: bool | None = None


class _FSIMSwitches(ScorerOptions, frozen=True):
    chromatic: bool | None = None


class _Formula(NamedTuple):
    """A metric's functions. They are plain functions and partials, so that it can be pickled."""

    function: Callable[..., Array]
    on_host: Callable[..., Any] | None  # the same, with no compiling for each size
    loss: Callable[..., Array]
    local: Callable[..., Array] | None = None
    options: type[ScorerOptions] = ScorerOptions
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
        _SSIMSwitches,
    ),
    "ms_ssim": _Formula(
        metrics.ms_ssim,
        any_size.ms_ssim,
        partial(_complement, metrics.ms_ssim, round_grey=False),
        partial(_without_switches, metrics.ms_ssim_map),
        _MultiscaleSwitches,
    ),
    "gmsd": _Formula(
        metrics.gmsd,
        any_size.gmsd,
        partial(metrics.gmsd, round_grey=False),
        partial(_without_switches, metrics.gmsd_map),
        _GreySwitches,
    ),
    "fsim": _Formula(metrics.fsim, None, partial(_complement, metrics.fsim), metrics.fsim_map, _FSIMSwitches),
    "vsi": _Formula(metrics.vsi, any_size.vsi, partial(_complement, metrics.vsi), metrics.vsi_map, limits=(0.8, 1.0)),
    "niqe": _niqe(),
}


def metric_scorer(name: str, given: Mapping[str, Any], _precision: str, formula: _Formula | None = None) -> Scorer:
    metric = name.partition(":")[0]
    _, score_range, higher_is_better, needs_reference = METRICS[metric]
    formula = formula or _FORMULAS[metric]
    options = formula.options.parsed(name, given)
    return Scorer(
        name=name,
        higher_is_better=higher_is_better,
        score_range=score_range,
        needs_reference=needs_reference,
        smallest_side=SMALLEST_SIDES[metric],
        has_map=formula.local is not None,
        backend=_MetricBackend(formula, options, metric in TAKE_ANY_BANDS),
        options=options,
        takes_mask=needs_reference,
        takes_any_bands=metric in TAKE_ANY_BANDS,
    )


@dataclass(frozen=True)
class _MetricBackend(Backend):
    formula: _Formula
    options: ScorerOptions
    takes_any_bands: bool

    def loss(self, images: ArrayLike, reference: Any, mask: ArrayLike | None) -> Array:
        if reference is None:
            return self.formula.loss(self.options.traced(images))
        shared = {name: getattr(self.options, name) for name in ("data_range", "luma", "border")}
        return self.formula.loss(images, reference, mask=mask, **shared, **self._switches())

    def _switches(self) -> dict[str, Any]:
        """The function's own options that the user has set."""
        options = msgspec.structs.asdict(self.options).items()
        return {
            name: value for name, value in options if name not in ScorerOptions.__struct_fields__ and value is not None
        }

    def prepare(self, pair: ValidatedPair) -> float:
        measure = self.formula.on_host or self.formula.function
        if pair.reference is None:
            return float(measure(*pair.as_learned()))
        arrays = self._arrays(pair)
        switches = self._switches()
        if isinstance(self.options, _GreySwitches):
            # MATLAB rounds the grey of 8-bit colour, and floats in colour stand for that. Deeper data keeps its depth.
            is_eight_bit = all(
                pixels.dtype == np.uint8 or (raster.is_float and raster.samples.shape[2] == 3)
                for raster, pixels in zip(pair.rasters, arrays, strict=True)
            )
            switches["round_grey"] = is_eight_bit and switches.get("round_grey", True)
        if pair.mask is not None:
            return float(self.formula.function(*arrays, mask=pair.mask, **switches))
        return float(measure(*arrays, **switches))

    def quality_map(self, pair: ValidatedPair) -> QualityMap:
        assert self.formula.local
        local = self.formula.local(*self._arrays(pair), **self._switches())
        return QualityMap(np.asarray(local), None, self.formula.label, self.formula.limits)

    def _arrays(self, pair: ValidatedPair) -> list[np.ndarray]:
        if not self.takes_any_bands:
            pair.image.require_colour()
        return [raster.exact() for raster in pair.rasters]


def niqe_from_matlab(path: Path, options: Mapping[str, Any]) -> Scorer:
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
    return metric_scorer(f"niqe:{path}", options, "float32", _niqe(model))
