"""What every model and metric offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa.data.dataset import TrainingData
from jiqa.errors import InputError
from jiqa.scoring.catalogue import describe_scale
from jiqa.scoring.inputs import Pair, map_pairs, read_pair, unbatch
from jiqa.scoring.pending import MOST_WAITING, Pending, finished, in_order


class QualityMap(NamedTuple):
    """Grids of equal cells that span the whole image."""

    quality: np.ndarray  # higher is better
    weight: np.ndarray | None  # how much each cell counts, where the model weighs them; their mean is 1
    label: str  # what `quality` measures
    limits: tuple[float, float]  # from plainly bad to good, for a scale of colours


class Scorer(ABC):
    """Scores images. Make one with `jiqa.load`.

    Attributes:
        higher_is_better: The direction of its scores.
        score_range: Their nominal range. Nothing is clipped to it.
        needs_reference: Whether it compares an image with its original.
        smallest_side: The least height and width that it takes.
        has_map: Whether it can say where an image is good or bad.
    """

    name: str
    higher_is_better: bool
    score_range: tuple[float, float]
    needs_reference: bool
    smallest_side: int
    has_map: bool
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
        pair = read_pair(image, reference if self.needs_reference else None)
        details = self._details(*_checked(self, pair))
        if math.isnan(details["score"]):
            raise _no_value(self, pair.name)
        return details

    def quality_map(self, image: Any, reference: Any = None) -> QualityMap:
        """Where one image is good or bad. Its mean need not be the score."""
        if not self.has_map:
            raise InputError(f"{self.name} judges an image as a whole, and so has no map. Use another model.")
        return self._map(*_checked(self, read_pair(image, reference if self.needs_reference else None)))

    @abstractmethod
    def loss(self, images: ArrayLike, reference: ArrayLike | None = None) -> Array:
        """`[..., height, width, 3] -> [...]`, lower is better. Pure: works under `jit`, `vmap` and `grad`."""

    @abstractmethod
    def _prepare(self, pixels: np.ndarray, reference: np.ndarray | None) -> Any:
        """The work on one checked image that needs no other. It runs on a thread that decodes."""

    def _queue(self) -> Callable[[Any], Pending]:
        """A function from what `_prepare` gave to the score. By default, that is the score already."""
        return finished

    @abstractmethod
    def _map(self, pixels: np.ndarray, reference: np.ndarray | None) -> QualityMap: ...

    def _details(self, pixels: np.ndarray, reference: np.ndarray | None) -> dict[str, Any]:
        return {"score": self._prepare(pixels, reference)}

    def __repr__(self) -> str:
        return f"<jiqa.Scorer {self.name}: {describe_scale(self.score_range, self.higher_is_better)}>"


def score_each(scorer: Scorer, images: Iterable[tuple[Any, Any]]) -> Iterator[float | InputError]:
    """Each (image, reference)'s score or what is wrong with it, in order."""
    needed = ((image, reference if scorer.needs_reference else None) for image, reference in images)
    prepared = map_pairs(lambda pair: Prepared(pair.name, [prepare(scorer, pair)]), needed)
    return (outcome for _, [outcome] in score_prepared([scorer], prepared))


class Prepared(NamedTuple):
    """One image, ready for some scorers."""

    name: str
    inputs: list[Any]  # for each scorer, what `prepare` gave
    pair: Pair | None = None  # where the caller needs the pixels again


def prepare(scorer: Scorer, pair: Pair) -> Any:
    try:
        return scorer._prepare(*_checked(scorer, pair))
    except InputError as error:
        return error.with_traceback(None)  # which would keep the pixels


def score_prepared(
    scorers: Sequence[Scorer], images: Iterable[Prepared], most_waiting: int = MOST_WAITING
) -> Iterator[tuple[Prepared, list[float | InputError]]]:
    """Each image with each scorer's score or complaint, in order. Many images share a call of a network."""
    queues = [scorer._queue() for scorer in scorers]

    def queued(image: Prepared) -> tuple[Prepared, list[Pending]]:
        scores = [
            finished(given) if isinstance(given, InputError) else add(given)
            for add, given in zip(queues, image.inputs, strict=True)
        ]
        return image._replace(inputs=[]), scores

    for image, outcomes in in_order(map(queued, images), most_waiting):
        for place, scorer in enumerate(scorers):
            if isinstance(outcomes[place], float) and math.isnan(outcomes[place]):
                outcomes[place] = _no_value(scorer, image.name)
        yield image, outcomes


def _no_value(scorer: Scorer, name: str) -> InputError:
    return InputError(f"{name}: {scorer.name} has no value for an image without texture. Use another model.")


def _checked(scorer: Scorer, pair: Pair) -> tuple[np.ndarray, np.ndarray | None]:
    pixels, reference, side = pair.pixels, pair.reference, scorer.smallest_side
    if isinstance(pixels, InputError):
        raise pixels
    if min(pixels.shape[:2]) < side:
        raise InputError(
            f"{pair.name}: {pixels.shape[1]}x{pixels.shape[0]} is smaller than the {side}x{side} that {scorer.name} "
            "needs. Enlarging it would change its quality; use a model that takes smaller images."
        )
    if not scorer.needs_reference:
        return pixels, None
    if isinstance(reference, InputError):
        raise reference
    if reference is None:
        raise InputError(f"{pair.name}: {scorer.name} needs its reference, the undistorted original.")
    return pixels, reference
