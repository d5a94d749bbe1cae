"""The scorer of a photo model, which also names a photograph's fault."""

import functools
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jiqa import ops
from jiqa.images.sheets import sheet_of, spread_squares
from jiqa.models.faults import FaultFinder
from jiqa.models.photo import FINDER
from jiqa.models.sheet_parts import PATCH
from jiqa.scoring.learned import LearnedScorer
from jiqa.scoring.model import Model
from jiqa.scoring.pending import Pending
from jiqa.scoring.reading import Checked
from jiqa.scoring.readouts import LessFaults
from jiqa.scoring.scorer import QualityMap
from jiqa.support.faults import FAULTS, LOCAL_FAULTS, Verdict
from jiqa.support.records import Size

_MAP_PATCHES = 1024  # in a call; a map takes four calls at most
_MAP_CELLS = 4 * _MAP_PATCHES
_MAP_REACH = 1.5  # the deviation, in cells, of the neighbourhood that a cell is judged with
_PRIOR_WEIGHT = 0.1  # of the whole image in each cell, beside a mean patch's 1


class PhotoScorer(LearnedScorer):
    _names_faults = True

    def _traced_views(self, images: Array) -> Array:
        return jnp.asarray(sheet_of(ops.to_unit_range(images), _resized))[..., None, :, :, :]

    def _score(self, outputs: np.ndarray) -> Verdict:
        verdict = Verdict(super()._score(outputs))
        readout = cast(LessFaults, self.model.readout)
        verdict.faults = dict(zip(FAULTS, readout.fault_probabilities(outputs[0]).tolist(), strict=True))
        return verdict

    def _details(self, pair: Checked) -> dict[str, Any]:
        details = super()._details(pair)
        verdict = details["score"]
        return details | {"score": float(verdict), "fault": verdict.fault, "faults": verdict.faults}

    def _map(self, pair: Checked) -> QualityMap:
        """The score that the photograph would have if all of it had the faults of the patches around a cell."""
        from scipy.ndimage import gaussian_filter  # slow to import

        severities, log_weights = self._in_cells(pair.as_learned()[0])
        weights = np.exp(log_weights - log_weights.max(axis=(0, 1)))
        weights /= weights.mean(axis=(0, 1))
        overall = (weights * severities).mean(axis=(0, 1), keepdims=True)

        # A patch that can tell nothing, such as one of sky, takes after its neighbours and the whole.
        # The finder reads noise from the quietest patches, so its weights would hide a noisy region.
        trust = weights.copy()
        trust[..., FAULTS.index("noise")] = 1
        nearby = functools.partial(gaussian_filter, sigma=_MAP_REACH, axes=(0, 1))
        local = (nearby(trust * severities) + _PRIOR_WEIGHT * overall) / (nearby(trust) + _PRIOR_WEIGHT)
        relative = np.prod((1 - local) / (1 - overall).clip(1e-3), axis=-1)
        score = self._score(self._batched(*self._prepare(pair)))
        return QualityMap(score * relative, weights.mean(axis=-1), "quality", (0.0, 100.0))

    def _in_cells(self, pixels: np.ndarray) -> np.ndarray:
        """[2, rows, columns, local faults]: the severities and the log weights of a grid of patches at full size."""
        height, width, _ = pixels.shape
        stride = max(PATCH / 2, math.sqrt(height * width / _MAP_CELLS), max(height, width) / _MAP_CELLS)
        rows, columns = (max(int(side / stride), 1) for side in (height, width))
        patches = spread_squares(pixels, PATCH, rows, columns).reshape(-1, PATCH, PATCH, 3)
        calls = np.resize(patches, (math.ceil(len(patches) / _MAP_PATCHES), _MAP_PATCHES, PATCH, PATCH, 3))
        params = self.model.variables["params"][FINDER]
        found = np.concatenate([_of_patches(params, call) for call in calls], axis=1)
        return np.float64(found[:, : len(patches)]).reshape(2, rows, columns, LOCAL_FAULTS)


@jax.jit
def _of_patches(params: Any, patches: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        found: Any = FaultFinder().apply({"params": params}, ops.to_unit_range(patches), method="of_patches")
    return jnp.stack([found.severities, found.log_weights])


def _resized(images: Array, size: Size) -> Array:
    return jax.image.resize(images, (*images.shape[:-3], *size, 3), "cubic").clip(0, 1)


def scorer_of(
    name: str, model: Model, dtype: DTypeLike = jnp.float32, known_outputs: Callable[..., Pending] | None = None
) -> LearnedScorer:
    kind = PhotoScorer if isinstance(model.readout, LessFaults) else LearnedScorer
    return kind(name, model, dtype, known_outputs)
