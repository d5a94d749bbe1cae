"""What every model and metric offers."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, final

import numpy as np
from jaxtyping import Array, ArrayLike

from jiqa.datasets.dataset import TrainingData
from jiqa.images.notices import Notices
from jiqa.ops.checks import checked_mask
from jiqa.scoring.backend import Backend, QualityMap
from jiqa.scoring.catalogue import describe_scale
from jiqa.scoring.inputs import Pair, paired, read_pair, unbatch, with_masks
from jiqa.scoring.options import ScorerOptions, ValidatedPair
from jiqa.scoring.stream import Outcome, score_stream
from jiqa.support.errors import InputError


@final
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scorer:
    """Scores images. Make one with `jiqa.load`. It never changes, and can be pickled, and shared among threads.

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

    # The rest is for jiqa's own use.
    backend: Backend
    options: ScorerOptions = field(default_factory=ScorerOptions)
    takes_mask: bool = False
    takes_any_bands: bool = False
    names_faults: bool = False  # whether its details have `fault` and `faults`
    training_data: TrainingData = field(default_factory=TrainingData)
    mask: np.ndarray | None = None  # for calls that give none

    def __post_init__(self) -> None:
        self._refuse_mask(self.mask)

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
        self._refuse_mask(mask)
        singles, shape = unbatch(images)
        pairs: Iterable[tuple[Any, ...]] = paired(singles, self._needed(reference), images)
        if mask is not None:
            pairs = with_masks(list(pairs), np.asarray(checked_mask(mask)))
        scores = [_or_raise(row.outcomes[0]).score for row in score_stream([self], pairs if shape else list(pairs))]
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
        [row] = score_stream([self], [(image, self._needed(reference))])
        return _or_raise(row.outcomes[0]).details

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
        pair = read_pair(image, self._needed(reference))
        form, *others = self.validated(pair)
        if others:  # the map is of the form that the score is of
            [row] = score_stream([self], [(pair.image, pair.reference)], keep_pairs=True)
            form = _or_raise(row.outcomes[0]).pair or form
        else:
            Notices().add(form.notices)
        return self.backend.quality_map(form)

    def loss(self, images: ArrayLike, reference: ArrayLike | None = None, *, mask: ArrayLike | None = None) -> Array:
        """The score as a loss. It is a pure function, which works under `jit`, `vmap` and `grad`.

        Args:
            images: `[..., height, width, 3]`, uint8 or float in 0-1.
            reference: Their originals, if the scorer needs them.
            mask: As for a call.

        Returns:
            `[...]`; lower is better.
        """
        self._refuse_mask(mask)
        if self.needs_reference and reference is None:
            raise InputError(f"{self.name} needs a reference: call loss(images, reference).")
        return self.backend.loss(images, self._needed(reference), self.mask if mask is None else mask)

    def validated(self, pair: Pair) -> list[ValidatedPair]:
        """The forms in which this scorer takes a pair. The worst of their scores counts."""
        name, image, reference, mask = pair
        if isinstance(image, InputError):
            raise image
        height, width = image.size
        border = self.options.border
        side = self.smallest_side + 2 * border
        shaving = f" with a border of {border}" if border else ""
        if min(height, width) < side:
            raise InputError(
                f"{name}: {width}x{height} is smaller than the {side}x{side} that {self.name} needs{shaving}. "
                "Enlarging it would change its quality; use a model that takes smaller images."
            )
        if not self.needs_reference:
            return self.options.applied([image], None)
        if isinstance(reference, InputError):
            raise reference
        if reference is None:
            raise InputError(f"{name}: {self.name} needs its reference, the undistorted original.")
        mask = self.mask if mask is None else mask
        return self.options.applied([image, reference], mask, takes_any_bands=self.takes_any_bands)

    def _needed(self, reference: Any) -> Any:
        return reference if self.needs_reference else None

    def _refuse_mask(self, mask: Any) -> None:
        if mask is not None and not self.takes_mask:
            raise InputError(f"{self.name} judges a whole image, and so takes no mask. Crop the image to the region.")

    def __repr__(self) -> str:
        return f"<jiqa.Scorer {self.name}: {describe_scale(self.score_range, self.higher_is_better)}>"


def _or_raise(outcome: Outcome) -> Outcome:
    if outcome.error:
        raise outcome.error
    return outcome
