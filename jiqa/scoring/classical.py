"""The classical metrics as scorers, on their published scales."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa import metrics, ops
from jiqa.errors import InputError
from jiqa.metrics import any_size
from jiqa.metrics.niqe import BLOCK, FEATURES
from jiqa.metrics.planes import SMALLEST_SIDES, TAKE_ANY_BANDS
from jiqa.scoring.catalogue import METRICS
from jiqa.scoring.reading import Checked
from jiqa.scoring.scorer import QualityMap, Scorer


class _Formula(NamedTuple):
    """Of plain functions and partials, so that it can be pickled."""

    measure: Callable[..., Any]  # (image, reference, round_grey), on the host
    loss: Callable[..., Array]
    local: Callable[..., Array] | None = None
    label: str = "similarity"
    limits: tuple[float, float] = (0.5, 1.0)


def _without_grey(measure: Callable[..., Any], image: np.ndarray, reference: np.ndarray, round_grey: bool) -> Any:
    return measure(image, reference)


def _complement(measure: Callable[..., Array], *images: ArrayLike, **options: Any) -> Array:
    return 1 - measure(*images, **options)


def _psnr_loss(images: ArrayLike, reference: ArrayLike, data_range: float | None) -> Array:
    return -jnp.minimum(metrics.psnr(images, reference, data_range=data_range), 100)


def _whole_ssim_map(image: ArrayLike, reference: ArrayLike) -> Array:
    return jnp.pad(metrics.ssim_map(image, reference), 5, "edge")


def _niqe_loss(images: ArrayLike, data_range: float | None, model: metrics.PristineModel | None = None) -> Array:
    return metrics.niqe(ops.checked_images(images, data_range), model)


def _niqe_of_whole_blocks(image: np.ndarray, model: metrics.PristineModel | None = None) -> Array:
    """It leaves out the rest anyway, and so a few programs serve all sizes."""
    height, width = (size // BLOCK * BLOCK for size in image.shape[:2])
    return metrics.niqe(image[:height, :width], model)


# As losses, the metrics leave grey unrounded and SSIM does not reduce, so that the smallest change of a pixel counts.
_FORMULAS = {
    "psnr": _Formula(partial(_without_grey, any_size.psnr), _psnr_loss, metrics.psnr_map, "dB", (15.0, 45.0)),
    "ssim": _Formula(
        any_size.ssim, partial(_complement, metrics.ssim, downsample=False, round_grey=False), _whole_ssim_map
    ),
    "ms_ssim": _Formula(any_size.ms_ssim, partial(_complement, metrics.ms_ssim, round_grey=False), metrics.ms_ssim_map),
    "gmsd": _Formula(any_size.gmsd, partial(metrics.gmsd, round_grey=False), metrics.gmsd_map),
    "fsim": _Formula(partial(_without_grey, metrics.fsim), partial(_complement, metrics.fsim), metrics.fsim_map),
    "vsi": _Formula(
        partial(_without_grey, metrics.vsi), partial(_complement, metrics.vsi), metrics.vsi_map, limits=(0.8, 1.0)
    ),
    "niqe": _Formula(_niqe_of_whole_blocks, _niqe_loss),
}


class MetricScorer(Scorer):
    def __init__(self, name: str, formula: _Formula | None = None) -> None:
        self.name = name
        self._metric = name.partition(":")[0]
        _, self.score_range, self.higher_is_better, self.needs_reference = METRICS[self._metric]
        self.smallest_side = SMALLEST_SIDES[self._metric]
        self._formula = formula or _FORMULAS[self._metric]
        self.has_map = self._formula.local is not None

    def loss(self, images: ArrayLike, reference: ArrayLike | None = None) -> Array:
        if not self.needs_reference:
            return self._formula.loss(images, data_range=self._reading.data_range)
        if reference is None:
            raise InputError(f"{self.name} needs a reference: call loss(images, reference).")
        return self._formula.loss(images, reference, data_range=self._reading.data_range)

    def _prepare(self, pair: Checked) -> float:
        if not self.needs_reference:
            return float(self._formula.measure(*pair.as_learned()))
        arrays = self._arrays(pair)
        # MATLAB rounds the grey of 8-bit colour, and floats in colour stand for that. Deeper data keeps its depth.
        round_grey = all(
            pixels.dtype == np.uint8 or (raster.is_float and raster.samples.shape[2] == 3)
            for raster, pixels in zip(filter(None, pair), arrays, strict=True)
        )
        return float(self._formula.measure(*arrays, round_grey))

    def _map(self, pair: Checked) -> QualityMap:
        _, _, local, label, limits = self._formula
        assert local
        return QualityMap(np.asarray(local(*self._arrays(pair))), None, label, limits)

    def _arrays(self, pair: Checked) -> list[np.ndarray]:
        if self._metric not in TAKE_ANY_BANDS:
            pair.image.require_colour()
        return [raster.exact() for raster in pair if raster]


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
    formula = _Formula(partial(_niqe_of_whole_blocks, model=model), partial(_niqe_loss, model=model))
    return MetricScorer(f"niqe:{path}", formula)
