"""A user's function as a scorer."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa import ops
from jiqa.ops.ranges import nan_if_off_scale
from jiqa.scoring.pending import Pending, finished
from jiqa.scoring.reading import Checked
from jiqa.scoring.scorer import QualityMap, Scorer
from jiqa.support.errors import InputError


class OwnScorer(Scorer):
    """The function is called on the caller's thread, one image at a time, so it need not be safe among threads."""

    score_range = (-math.inf, math.inf)
    smallest_side = 1
    has_map = False

    def __init__(self, name: str, function: Callable[..., Any], higher_is_better: bool, needs_reference: bool) -> None:
        self.name = name
        self.higher_is_better = higher_is_better
        self.needs_reference = needs_reference
        self._function = function

    def loss(self, images: ArrayLike, reference: ArrayLike | None = None, *, mask: ArrayLike | None = None) -> Array:
        """For a function that JAX can trace."""
        self._refuse_mask(mask)
        if self.needs_reference and reference is None:
            raise InputError(f"{self.name} needs a reference: call loss(images, reference).")
        given = [images, reference] if self.needs_reference and reference is not None else [images]
        pictures = [ops.to_unit_range(self._reading.traced(each)) for each in given]
        signature = ",".join(["(h,w,c)"] * len(pictures)) + "->()"
        scores = jnp.vectorize(self._function, signature=signature)(*jnp.broadcast_arrays(*pictures))
        if self.needs_reference:
            scores = nan_if_off_scale(scores, pictures[1])
        return jnp.asarray(-scores if self.higher_is_better else scores)

    def _prepare(self, pair: Checked) -> tuple[str, list[np.ndarray]]:
        pair.image.require_colour()
        rasters = pair.rasters if self.needs_reference else [pair.image.in_srgb()]
        return pair.image.name, [raster.floats() for raster in rasters]

    def _queue(self) -> Callable[[Any], Pending]:
        return lambda prepared: finished(self._score(*prepared))

    def _details(self, pair: Checked) -> dict[str, Any]:
        if isinstance(score := self._score(*self._prepare(pair)), InputError):
            raise score
        return {"score": score}

    def _score(self, name: str, pictures: list[np.ndarray]) -> float | InputError:
        score = np.asarray(self._function(*pictures), float)
        if score.size != 1 or np.isnan(score).any():
            return InputError(f"{name}: {self.name} gave {score}, and not one number. Correct its function.")
        return float(score.item())

    def _map(self, pair: Checked) -> QualityMap:
        raise NotImplementedError
