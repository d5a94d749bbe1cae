"""What every model and metric offers."""

import copy
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa.datasets.dataset import TrainingData
from jiqa.images.notices import Notice, Notices
from jiqa.images.references import References
from jiqa.ops.masks import checked_mask
from jiqa.ops.platforms import is_tracing
from jiqa.scoring.catalogue import describe_scale
from jiqa.scoring.inputs import Pair, is_folder, map_pairs, raster_or_cause, read_pair, unbatch
from jiqa.scoring.pending import MOST_WAITING, Pending, finished, in_order
from jiqa.scoring.reading import Checked, Reading
from jiqa.support.errors import InputError


class QualityMap(NamedTuple):
    """Grids of equal cells that span the whole image."""

    quality: np.ndarray  # higher is better
    weight: np.ndarray | None  # how much each cell counts, where the model weighs them; their mean is 1
    label: str  # what `quality` measures
    limits: tuple[float, float]  # from plainly bad to good, for a scale of colours


class Scorer(ABC):
    """Scores images. Make one with `jiqa.load`. It can be pickled, and shared among threads.

    Attributes:
        name: The name that it was loaded by.
        higher_is_better: The direction of its scores.
        score_range: Their nominal range. Nothing is clipped to it.
        needs_reference: Whether it compares an image with its original.
        smallest_side: The least height and width that it takes.
        has_map: Whether it can say where an image is good or bad.

    Examples:
        >>> cat = skimage.data.chelsea()
        >>> scorer = jiqa.load("psnr")
        >>> scorer([cat // 8 * 8, cat // 32 * 32], reference=cat).round(1).tolist()
        [35.7, 23.0]
        >>> scorer.quality_map(cat // 8 * 8, reference=cat).quality.ndim
        2
    """

    name: str
    higher_is_better: bool
    score_range: tuple[float, float]
    needs_reference: bool
    smallest_side: int
    has_map: bool
    _training_data = TrainingData()
    _reading = Reading()
    _takes_mask = False
    _takes_any_bands = False
    _names_faults = False
    _mask: np.ndarray | None = None

    def __call__(self, images: Any, reference: Any = None, *, mask: ArrayLike | None = None) -> Any:
        """Score one image, or many.

        Args:
            images: A path, the bytes of a file, an open file, a PIL image or an array; or a batch, a folder, or any
                iterable of them.
            reference: One original for all, one for each, or a folder that is matched by name. A scorer that needs none
                ignores it.
            mask: True where a full-reference metric is to compare: `[height, width]`, or one such for each image.

        Returns:
            A float for one image, and an array for many.
        """
        singles, shape = unbatch(images)
        pairs: Iterable[tuple[Any, Any]] = _paired(singles, reference if self.needs_reference else None, images)
        if not shape:
            pairs = list(pairs)
        scores = []
        for outcome in score_each(self, pairs) if mask is None else self._each_within(list(pairs), mask):
            if isinstance(outcome, InputError):
                raise outcome
            scores.append(float(outcome))
        return np.reshape(scores, shape) if shape else scores[0]

    def details(self, image: Any, reference: Any = None) -> dict[str, Any]:
        """Score one image, and show how the score came about.

        A learned model gives the `windows` that it judged, as [n, 4] of top, left, height and width, with the `quality`
        of each and its share of the `weight`. PQR adds its `anchors`, the `distribution` over them, and its `spread`.
        A photo model adds the likeliest `fault` or None, and `faults`, with the probability of each.

        Args:
            image: One image, in any form that a call takes.
            reference: Its original, if the scorer needs one.

        Returns:
            A dict with the `score`, and those keys.
        """
        pair = self._one(image, reference)
        details = self._details(pair)
        if math.isnan(details["score"]):
            raise _no_value(self, pair.image.name)
        return details

    def quality_map(self, image: Any, reference: Any = None) -> QualityMap:
        """Show where one image is good or bad. The mean of the map need not be the score.

        Args:
            image: One image, in any form that a call takes.
            reference: Its original, if the scorer needs one.

        Returns:
            A named tuple: `quality`, a grid over the image in which higher is better; `weight`, a like grid or None;
            the quality's `label`; and its `limits` from bad to good.
        """
        if not self.has_map:
            raise InputError(f"{self.name} judges an image as a whole, and so has no map. Use another model.")
        return self._map(self._one(image, reference))

    @abstractmethod
    def loss(self, images: ArrayLike, reference: ArrayLike | None = None, *, mask: ArrayLike | None = None) -> Array:
        """The score as a loss. It is a pure function, which works under `jit`, `vmap` and `grad`.

        Args:
            images: `[..., height, width, 3]`, uint8 or float in 0-1.
            reference: Their originals, if the scorer needs them.
            mask: As for a call.

        Returns:
            `[...]`; lower is better.
        """

    def _finish_loading(self) -> None:  # noqa: B027
        """Called once it has its options."""

    def _refuse_mask(self, mask: Any) -> None:
        if mask is not None and not self._takes_mask:
            raise InputError(f"{self.name} judges a whole image, and so takes no mask. Crop the image to the region.")

    def _within(self, mask: Any) -> "Scorer":
        self._refuse_mask(mask)
        masked = copy.copy(self)
        masked._mask = np.asarray(checked_mask(mask))
        return masked

    def _each_within(self, pairs: list[tuple[Any, Any]], mask: Any) -> Iterator[float | InputError]:
        masks = np.asarray(checked_mask(mask))
        if masks.ndim == 2:
            return score_each(self._within(masks), pairs)
        masks = masks.reshape(-1, *masks.shape[-2:])
        if len(masks) != len(pairs):
            shapes = f"{len(pairs)} image(s) and a mask of {np.shape(mask)}"
            raise InputError(f"There are {shapes}. Give one of [height, width], or one such for each image.")
        return (
            score for pair, own in zip(pairs, masks, strict=True) for score in score_each(self._within(own), [pair])
        )

    def _one(self, image: Any, reference: Any) -> Checked:
        pair = worst_form(self, read_pair(image, reference if self.needs_reference else None))
        Notices().add(pair.notices)
        return pair

    @abstractmethod
    def _prepare(self, pair: Checked) -> Any:
        """The work on one checked image that needs no other. It runs on a thread that decodes."""

    def _queue(self) -> Callable[[Any], Pending]:
        """A function from what `_prepare` gave to the score. By default, that is the score already."""
        return finished

    @abstractmethod
    def _map(self, pair: Checked) -> QualityMap: ...

    def _details(self, pair: Checked) -> dict[str, Any]:
        return {"score": self._prepare(pair)}

    def __repr__(self) -> str:
        return f"<jiqa.Scorer {self.name}: {describe_scale(self.score_range, self.higher_is_better)}>"


def _paired(singles: Iterable[Any], reference: Any, given: Any) -> Iterator[tuple[Any, Any]]:
    if reference is None:
        return zip(singles, repeat(None))
    if is_folder(reference):
        return _paired_by_name(singles, References(Path(reference)), Path(given) if is_folder(given) else None)
    references, shape = unbatch(reference)
    if shape:
        return _paired_in_order(singles, references)
    [only] = references
    return zip(singles, repeat(raster_or_cause(only)))


def _paired_by_name(singles: Iterable[Any], references: References, folder: Path | None) -> Iterator[tuple[Any, Any]]:
    for image in singles:
        if not isinstance(image, str | os.PathLike):
            raise InputError("A folder of references is matched by name, and this image has none. Give its reference.")
        yield image, references.of(Path(image), folder)


def _paired_in_order(singles: Iterable[Any], references: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    absent = object()
    pairs = zip_longest(singles, references, fillvalue=absent)
    for count, (image, reference) in enumerate(pairs):
        if image is absent or reference is absent:
            more = count + 1 + sum(1 for _ in pairs)
            images, originals = (count, more) if image is absent else (more, count)
            raise InputError(f"There are {images} images and {originals} references. Give one, or one each.")
        yield image, reference


def score_each(scorer: Scorer, images: Iterable[tuple[Any, Any]]) -> Iterator[float | InputError]:
    """Each (image, reference)'s score or what is wrong with it, in order."""
    needed = ((image, reference if scorer.needs_reference else None) for image, reference in images)
    # A thread would only delay a single image, unless it has to escape the caller's jit.
    if isinstance(images, list) and len(images) == 1 and not is_tracing():
        prepared: Iterable[Prepared] = (prepare([scorer], read_pair(*two)) for two in needed)
    else:
        prepared = map_pairs(lambda pair: prepare([scorer], pair), needed)
    return (outcome for _, [outcome] in score_prepared([scorer], prepared))


class Prepared(NamedTuple):
    """One image, ready for some scorers."""

    name: str
    inputs: list[Any]  # for each scorer, what its `_prepare` gave for each form of the pair, or an error
    notices: list[Notice]
    pair: Pair | None = None  # where the caller needs the pixels again
    pictures: Any = None  # of it, where the caller makes a page


def prepare(scorers: Iterable[Scorer], pair: Pair) -> Prepared:
    prepared = Prepared(pair.name, [], [])
    for scorer in scorers:
        try:
            forms = checked(scorer, pair)
            prepared.inputs.append([scorer._prepare(form) for form in forms])
        except InputError as error:
            prepared.inputs.append(error.with_traceback(None))  # which would keep the pixels
        else:
            prepared.notices.extend(forms[0].notices)
    return prepared


def score_prepared(
    scorers: Sequence[Scorer], images: Iterable[Prepared], most_waiting: int = MOST_WAITING
) -> Iterator[tuple[Prepared, list[float | InputError]]]:
    """Each image with each scorer's score or complaint, in order. Many images share a call of a network."""
    queues = [scorer._queue() for scorer in scorers]

    def queued(image: Prepared) -> tuple[Prepared, list[Pending]]:
        scores = [
            finished(given) if isinstance(given, InputError) else _worst(scorer, [add(form) for form in given])
            for scorer, add, given in zip(scorers, queues, image.inputs, strict=True)
        ]
        return image._replace(inputs=[]), scores

    with Notices() as notices:
        for image, outcomes in in_order(map(queued, images), most_waiting):
            notices.add(image.notices)
            for place, scorer in enumerate(scorers):
                if isinstance(outcomes[place], float) and math.isnan(outcomes[place]):
                    outcomes[place] = _no_value(scorer, image.name)
            yield image, outcomes


def _worst(scorer: Scorer, scores: list[Pending]) -> Pending:
    if len(scores) == 1:
        return scores[0]
    return Pending(
        lambda: all(score.is_ready() for score in scores),
        lambda: max((score.result() for score in scores), key=partial(_badness, scorer)),
    )


def _badness(scorer: Scorer, outcome: float | InputError) -> float:
    if isinstance(outcome, InputError) or math.isnan(outcome):
        return math.inf
    return -outcome if scorer.higher_is_better else outcome


def worst_form(scorer: Scorer, pair: Pair) -> Checked:
    """The form of a pair that its score is of."""
    forms = checked(scorer, pair)
    if len(forms) == 1:
        return forms[0]
    return max(forms, key=lambda form: _badness(scorer, scorer._details(form)["score"]))


def _no_value(scorer: Scorer, name: str) -> InputError:
    if scorer._mask is not None:
        return InputError(f"{name}: the mask is only at the edge, where {scorer.name} has no window. Widen it.")
    return InputError(
        f"{name}: {scorer.name} has no value for it. Its statistics need blocks with irregular detail at full and at "
        "half size, which an image without texture, or with a perfectly regular pattern, lacks. Use another model."
    )


def checked(scorer: Scorer, pair: Pair) -> list[Checked]:
    """The forms in which this scorer takes a pair. The worst of their scores counts."""
    name, image, reference = pair
    if isinstance(image, InputError):
        raise image
    height, width = image.size
    border = scorer._reading.border
    side = scorer.smallest_side + 2 * border
    shaving = f" with a border of {border}" if border else ""
    if min(height, width) < side:
        raise InputError(
            f"{name}: {width}x{height} is smaller than the {side}x{side} that {scorer.name} needs{shaving}. "
            "Enlarging it would change its quality; use a model that takes smaller images."
        )
    if not scorer.needs_reference:
        return scorer._reading.applied([image], scorer._mask)
    if isinstance(reference, InputError):
        raise reference
    if reference is None:
        raise InputError(f"{name}: {scorer.name} needs its reference, the undistorted original.")
    return scorer._reading.applied([image, reference], scorer._mask, takes_any_bands=scorer._takes_any_bands)
