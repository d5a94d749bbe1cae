"""What every model and metric offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa.data.dataset import TrainingData
from jiqa.data.threads import map_ahead
from jiqa.errors import InputError
from jiqa.scoring.inputs import is_file, name_of, to_pixels, unbatch


class Scorer(ABC):
    """Scores images. Make one with `jiqa.load`.

    Attributes:
        higher_is_better: The direction of its scores.
        score_range: Their nominal range. Nothing is clipped to it.
        needs_reference: Whether it compares an image with its original.
        smallest_side: The least height and width that it takes.
    """

    name: str
    higher_is_better: bool
    score_range: tuple[float, float]
    needs_reference: bool
    smallest_side: int
    _training_data = TrainingData()

    def __call__(self, images: Any, reference: Any = None) -> Any:
        """A float for one path, PIL image or array, and an array for a list or batch of them.

        `reference` is one image for all, or one for each. A scorer that needs none ignores it.
        """
        singles, shape = unbatch(images)
        references, reference_shape = unbatch(reference if self.needs_reference else None)
        if not reference_shape:
            references *= len(singles)
        if len(references) != len(singles):
            raise InputError(
                f"There are {len(singles)} images and {len(references)} references. Give one, or one each."
            )
        scores = []
        for outcome in score_each(self, zip(singles, references, strict=True)):
            if isinstance(outcome, InputError):
                raise outcome
            scores.append(outcome)
        return np.reshape(scores, shape) if shape else scores[0]

    def details(self, image: Any, reference: Any = None) -> dict[str, Any]:
        """One image's `score`, and what the model can say besides.

        A learned model adds the `windows` that it judged, as [n, 4] of top, left, height and width, with the `quality`
        of each and its share of the `weight`. PQR adds its `anchors`, the `distribution` over them, and its `spread`.
        """
        details = self._details(*_checked_pair(self, image, reference))
        if math.isnan(details["score"]):
            raise _no_value(self, name_of(image))
        return details

    @abstractmethod
    def loss(self, images: ArrayLike, reference: ArrayLike | None = None) -> Array:
        """`[..., height, width, 3] -> [...]`, lower is better. Pure: works under `jit`, `vmap` and `grad`."""

    @abstractmethod
    def _score(self, pixels: np.ndarray, reference: np.ndarray | None) -> float:
        """The score of one checked image."""

    def _details(self, pixels: np.ndarray, reference: np.ndarray | None) -> dict[str, Any]:
        return {"score": self._score(pixels, reference)}

    def __repr__(self) -> str:
        return f"<jiqa.Scorer {self.name}: {describe_scale(self)}>"


def describe_scale(scorer: Scorer) -> str:
    low, high = scorer.score_range
    span = f"{low:g} and up" if high == math.inf else f"{low:g} to {high:g}"
    return f"{span}, {'higher' if scorer.higher_is_better else 'lower'} is better"


def score_each(scorer: Scorer, pairs: Iterable[tuple[Any, Any]]) -> Iterator[float | InputError]:
    """Each (image, reference)'s score or what is wrong with it, in order, decoding ahead on other threads."""

    def read(pair: tuple[Any, Any]) -> tuple[str, np.ndarray, np.ndarray | None] | InputError:
        try:
            return name_of(pair[0]), *_checked_pair(scorer, *pair)
        except InputError as error:
            return error

    for outcome in map_ahead(read, pairs):
        if isinstance(outcome, InputError):
            yield outcome
        elif math.isnan(score := scorer._score(*outcome[1:])):
            yield _no_value(scorer, outcome[0])
        else:
            yield score


def _no_value(scorer: Scorer, name: str) -> InputError:
    return InputError(f"{name}: {scorer.name} has no value for an image without texture. Use another model.")


def _checked_pair(scorer: Scorer, image: Any, reference: Any) -> tuple[np.ndarray, np.ndarray | None]:
    pixels, side = to_pixels(image), scorer.smallest_side
    size = f"{pixels.shape[1]}x{pixels.shape[0]}"
    if min(pixels.shape[:2]) < side:
        raise InputError(
            f"{name_of(image)}: {size} is smaller than the {side}x{side} that {scorer.name} needs. "
            "Enlarging it would change its quality; use a model that takes smaller images."
        )
    if not scorer.needs_reference:
        return pixels, None
    if isinstance(reference, InputError):  # the search for it failed
        raise reference
    if reference is None:
        raise InputError(f"{name_of(image)}: {scorer.name} needs its reference, the undistorted original.")
    original = to_pixels(reference)
    if original.shape != pixels.shape:
        named = f" {reference}" if is_file(reference) else ""
        raise InputError(
            f"{name_of(image)} is {size}, but its reference{named} is {original.shape[1]}x{original.shape[0]}. "
            "Give a reference of the same size."
        )
    return pixels, original
