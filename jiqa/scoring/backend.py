"""What a scorer computes with: the part that differs between a network, a classical metric and a user's function."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa.scoring.options import ValidatedPair
from jiqa.scoring.queue import Pending, finished

Details: TypeAlias = dict[str, Any]  # the `score`, which is NaN where there is none, and how it came about


class QualityMap(NamedTuple):
    """Grids of equal cells that span the whole image."""

    quality: np.ndarray  # higher is better
    weight: np.ndarray | None  # how much each cell counts, where the model weighs them; their mean is 1
    label: str  # what `quality` measures
    limits: tuple[float, float]  # from plainly bad to good, for a scale of colours


class Backend(ABC):
    """A subclass is a frozen dataclass. Its scorer has already refused what the scorer's fields rule out."""

    @abstractmethod
    def prepare(self, pair: ValidatedPair) -> Any:
        """The work on one image that needs no other. It runs on a thread that decodes, and may raise an InputError."""

    def queue(self) -> Callable[[Any], Pending]:
        """A function, for one thread, from what `prepare` gave to its `Details`. By default `prepare` gave the score.

        It too may raise an InputError about that one image.
        """
        return lambda score: finished({"score": score})

    def quality_map(self, pair: ValidatedPair) -> QualityMap:
        raise NotImplementedError

    @abstractmethod
    def loss(self, images: ArrayLike, reference: Any, mask: ArrayLike | None) -> Array:
        """As `Scorer.loss`. `reference` is None just where the scorer needs none."""

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without the cached properties, which hold what belongs to this process's devices."""
        is_cached = {name: isinstance(getattr(type(self), name, None), cached_property) for name in vars(self)}
        return {name: value for name, value in vars(self).items() if not is_cached[name]}
