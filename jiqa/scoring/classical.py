"""The classical metrics as scorers, on their published scales."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa.metrics.metric import Metric
from jiqa.metrics.niqe import BLOCK, FEATURES, PristineModel, niqe, whole_blocks
from jiqa.metrics.tiled import in_tiles
from jiqa.metrics.whole import per_image
from jiqa.scoring.backend import QualityMap
from jiqa.scoring.built_in import MetricBackend, parse_options
from jiqa.scoring.catalogue import BuiltIn
from jiqa.scoring.options import ScorerOptions, ValidatedPair
from jiqa.support.errors import InputError


@dataclass(frozen=True, eq=False)
class ClassicalBackend(MetricBackend):
    """Runs any `Metric` of an image and its reference."""

    metric: Metric
    for_loss: Metric

    @classmethod
    def of(cls, name: str, row: BuiltIn, definition: Any, given: Mapping[str, Any], precision: str) -> Self:
        options, own = parse_options(name, given, {field.name: field.type for field in fields(definition)})
        metric = definition(**own)
        # Unless it is asked to round, a loss leaves grey unrounded, so that the smallest change of a pixel counts.
        return cls(row, options, metric, metric if own.get("round_grey") else _unrounded(metric))

    @property
    def smallest_side(self) -> int:
        return self.metric.smallest_side

    @property
    def takes_any_bands(self) -> bool:
        return self.metric.takes_any_bands

    def prepare(self, pair: ValidatedPair) -> float:
        arrays = self._arrays(pair)
        # MATLAB rounds the grey of 8-bit colour, and floats in colour stand for that. Deeper data keeps its depth.
        is_eight_bit = all(
            pixels.dtype == np.uint8 or (raster.is_float and raster.samples.shape[2] == 3)
            for raster, pixels in zip(pair.rasters, arrays, strict=True)
        )
        metric = self.metric if is_eight_bit else _unrounded(self.metric)
        if metric.takes_tiles and pair.mask is None:
            return float(in_tiles(metric, *arrays))
        return float(per_image(metric, arrays, mask=pair.mask))

    def quality_map(self, pair: ValidatedPair) -> QualityMap:
        local = np.asarray(per_image(self.metric, self._arrays(pair), as_map=True))
        return QualityMap(np.pad(local, self.metric.map_margin, "edge"), None, self.row.map_label, self.row.map_limits)

    def loss(self, images: ArrayLike, reference: Any, mask: ArrayLike | None) -> Array:
        options = self.options
        value = per_image(self.for_loss, [images, reference], options.data_range, options.luma, options.border, mask)
        return self.for_loss.as_loss(value)

    def _arrays(self, pair: ValidatedPair) -> list[np.ndarray]:
        if not self.takes_any_bands:
            pair.image.require_colour()
        return [raster.exact() for raster in pair.rasters]


def _unrounded(metric: Any) -> Any:
    return replace(metric, round_grey=False) if hasattr(metric, "round_grey") else metric


@dataclass(frozen=True, eq=False)
class NiqeBackend(MetricBackend):
    model: PristineModel | None

    @classmethod
    def of(cls, name: str, row: BuiltIn, definition: Any, given: Mapping[str, Any], precision: str) -> Self:
        """`niqe:FILE` takes its model from that file."""
        _, has_file, file = name.partition(":")
        model = _matlab_model(Path(file)) if has_file else None
        return cls(row, ScorerOptions.parsed(name, given), model)

    @property
    def smallest_side(self) -> int:
        return BLOCK

    def prepare(self, pair: ValidatedPair) -> float:
        return float(niqe(whole_blocks(pair.image.as_learned()), self.model))

    def loss(self, images: ArrayLike, reference: Any, mask: ArrayLike | None) -> Array:
        return niqe(self.options.traced(images), self.model)


def _matlab_model(path: Path) -> PristineModel:
    """From the authors' modelparameters.mat."""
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
        return PristineModel.from_covariance(mean, covariance)
    except Exception as error:  # SciPy's reader raises errors of almost any type on other content
        raise InputError(f"{path} is not a NIQE model ({error!r}). {advice}") from error
