"""The classical metrics as scorers, on their published scales."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa import metrics
from jiqa.errors import InputError
from jiqa.metrics.niqe import FEATURES
from jiqa.metrics.planes import SMALLEST_SIDES
from jiqa.scoring.catalogue import METRICS
from jiqa.scoring.scorer import QualityMap, Scorer


class _Formula(NamedTuple):
    measure: Callable[..., Array]
    loss: Callable[..., Array]
    local: Callable[..., Array] | None = None
    label: str = "similarity"
    limits: tuple[float, float] = (0.5, 1.0)


def _complement(measure: Callable[..., Array], **options: bool) -> Callable[..., Array]:
    return lambda images, reference: 1 - measure(images, reference, **options)


def _psnr_loss(images: ArrayLike, reference: ArrayLike) -> Array:
    return -jnp.minimum(metrics.psnr(images, reference), 100)


def _whole_ssim_map(image: ArrayLike, reference: ArrayLike) -> Array:
    return jnp.pad(metrics.ssim_map(image, reference), 5, "edge")


# As losses, the metrics leave grey unrounded, so that the smallest change of a pixel counts.
_FORMULAS = {
    "psnr": _Formula(metrics.psnr, _psnr_loss, metrics.psnr_map, "dB", (15.0, 45.0)),
    "ssim": _Formula(metrics.ssim, _complement(metrics.ssim, round_grey=False), _whole_ssim_map),
    "ms_ssim": _Formula(metrics.ms_ssim, _complement(metrics.ms_ssim, round_grey=False), metrics.ms_ssim_map),
    "gmsd": _Formula(metrics.gmsd, partial(metrics.gmsd, round_grey=False), metrics.gmsd_map),
    "fsim": _Formula(metrics.fsim, _complement(metrics.fsim), metrics.fsim_map),
    "vsi": _Formula(metrics.vsi, _complement(metrics.vsi), metrics.vsi_map, limits=(0.8, 1.0)),
    "niqe": _Formula(metrics.niqe, metrics.niqe),
}


class MetricScorer(Scorer):
    def __init__(self, name: str, formula: _Formula | None = None) -> None:
        metric = name.partition(":")[0]
        _, self.score_range, self.higher_is_better, self.needs_reference = METRICS[metric]
        self.name, self.smallest_side, self._formula = name, SMALLEST_SIDES[metric], formula or _FORMULAS[metric]
        self.has_map = self._formula.local is not None

    def loss(self, images: ArrayLike, reference: ArrayLike | None = None) -> Array:
        if not self.needs_reference:
            return self._formula.loss(images)
        if reference is None:
            raise InputError(f"{self.name} needs a reference: call loss(images, reference).")
        return self._formula.loss(images, reference)

    def _prepare(self, pixels: np.ndarray, reference: np.ndarray | None) -> float:
        return float(self._formula.measure(pixels) if reference is None else self._formula.measure(pixels, reference))

    def _map(self, pixels: np.ndarray, reference: np.ndarray | None) -> QualityMap:
        _, _, local, label, limits = self._formula
        assert local
        return QualityMap(np.asarray(local(pixels, reference)), None, label, limits)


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
        measure = partial(metrics.niqe, model=metrics.PristineModel.from_covariance(mean, covariance))
    except Exception as error:  # SciPy's reader raises errors of almost any type on other content
        raise InputError(f"{path} is not a NIQE model ({error!r}). {advice}") from error
    return MetricScorer(f"niqe:{path}", _Formula(measure, measure))
