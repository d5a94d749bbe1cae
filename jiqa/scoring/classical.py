"""The classical metrics as scorers, on their published scales."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa import metrics
from jiqa.errors import InputError
from jiqa.metrics.niqe import FEATURES
from jiqa.metrics.planes import SMALLEST_SIDES
from jiqa.scoring.scorer import Scorer


@dataclass(repr=False, eq=False)
class MetricScorer(Scorer):
    name: str
    higher_is_better: bool
    score_range: tuple[float, float]
    _measure: Callable[..., Array]
    _loss: Callable[..., Array]
    needs_reference: bool = True

    def __post_init__(self) -> None:
        self.smallest_side = SMALLEST_SIDES[self.name.partition(":")[0]]

    def loss(self, images: ArrayLike, reference: ArrayLike | None = None) -> Array:
        if not self.needs_reference:
            return self._loss(images)
        if reference is None:
            raise InputError(f"{self.name} needs a reference: call loss(images, reference).")
        return self._loss(images, reference)

    def _score(self, pixels: np.ndarray, reference: np.ndarray | None) -> float:
        return float(self._measure(pixels) if reference is None else self._measure(pixels, reference))


def _similarity(name: str, measure: Callable[..., Array], lowest: float, **smooth: bool) -> MetricScorer:
    def loss(images: ArrayLike, reference: ArrayLike) -> Array:
        return 1 - measure(images, reference, **smooth)

    return MetricScorer(name, True, (lowest, 1.0), measure, loss)


def _psnr_loss(images: ArrayLike, reference: ArrayLike) -> Array:
    return -jnp.minimum(metrics.psnr(images, reference), 100)


def metric_scorers() -> dict[str, MetricScorer]:
    """As losses, the metrics leave grey unrounded, so that the smallest change of a pixel counts."""
    scorers = (
        MetricScorer("psnr", True, (0.0, math.inf), metrics.psnr, _psnr_loss),
        _similarity("ssim", metrics.ssim, -1.0, round_grey=False),
        _similarity("ms_ssim", metrics.ms_ssim, 0.0, round_grey=False),
        MetricScorer("gmsd", False, (0.0, 0.5), metrics.gmsd, partial(metrics.gmsd, round_grey=False)),
        _similarity("fsim", metrics.fsim, 0.0),
        _similarity("vsi", metrics.vsi, 0.0),
        MetricScorer("niqe", False, (0.0, math.inf), metrics.niqe, metrics.niqe, needs_reference=False),
    )
    return {scorer.name: scorer for scorer in scorers}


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
    return replace(metric_scorers()["niqe"], name=f"niqe:{path}", _measure=measure, _loss=measure)
