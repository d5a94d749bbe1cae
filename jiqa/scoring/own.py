"""A user's function as a scorer."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa import ops
from jiqa.ops.checks import nan_if_off_scale
from jiqa.scoring.backend import Backend, Details
from jiqa.scoring.options import ScorerOptions, ValidatedPair
from jiqa.scoring.queue import Pending, finished
from jiqa.scoring.scorer import Scorer
from jiqa.support.errors import InputError


def function_scorer(
    name: str,
    function: Callable[..., Any],
    higher_is_better: bool,
    needs_reference: bool,
    given: Mapping[str, Any],
    _precision: str = "float32",
) -> Scorer:
    options = ScorerOptions.parsed(name, given)
    return Scorer(
        name=name,
        higher_is_better=higher_is_better,
        score_range=(-math.inf, math.inf),
        needs_reference=needs_reference,
        smallest_side=1,
        has_map=False,
        backend=_FunctionBackend(name, function, higher_is_better, options),
        options=options,
    )


@dataclass(frozen=True)
class _FunctionBackend(Backend):
    """The function is called on the caller's thread, one image at a time, so it need not be safe among threads."""

    name: str
    function: Callable[..., Any]
    higher_is_better: bool
    options: ScorerOptions

    def prepare(self, pair: ValidatedPair) -> tuple[str, list[np.ndarray]]:
        pair.image.require_colour()
        rasters = pair.rasters if pair.reference else [pair.image.in_srgb()]
        return pair.image.name, [raster.floats() for raster in rasters]

    def queue(self) -> Callable[[Any], Pending]:
        return lambda prepared: finished(self._details(*prepared))

    def loss(self, images: ArrayLike, reference: Any, mask: ArrayLike | None) -> Array:
        """For a function that JAX can trace."""
        given = [images] if reference is None else [images, reference]
        pictures = [ops.to_unit_range(self.options.traced(each)) for each in given]
        signature = ",".join(["(h,w,c)"] * len(pictures)) + "->()"
        scores = jnp.vectorize(self.function, signature=signature)(*jnp.broadcast_arrays(*pictures))
        if reference is not None:
            scores = nan_if_off_scale(scores, pictures[1])
        return jnp.asarray(-scores if self.higher_is_better else scores)

    def _details(self, image: str, pictures: list[np.ndarray]) -> Details:
        score = np.asarray(self.function(*pictures), float)
        if score.size != 1 or np.isnan(score).any():
            raise InputError(f"{image}: {self.name} gave {score}, and not one number. Correct its function.")
        return {"score": float(score.item())}
