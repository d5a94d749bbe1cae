"""The images that a stage learns from, or is validated on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jiqa.datasets.dataset import Example, LabelScale
from jiqa.datasets.pairs import Pairs, estimated_quality, pairs_among
from jiqa.datasets.store import ImageStore, Picture
from jiqa.distortions import Distortion
from jiqa.support.records import Size

_SOURCE_SIDE = 1024  # a larger source gives its centre: a codec would take seconds on each level of it


@dataclass(frozen=True)
class StageData:
    examples: Sequence[Example]
    store: ImageStore
    crop: int  # the side of the network's input
    scale: LabelScale | None = None  # of the human scores; None for sources

    @cached_property
    def pairs(self) -> Pairs | None:
        """The pairs, if the data has pairs in place of scores."""
        return pairs_among(self.examples) if self.scale and self.examples[0].score is None else None

    @cached_property
    def quality(self) -> np.ndarray:
        """The human scores, oriented and scaled so that 0 is the worst and 1 the best. For pairs, an estimate."""
        if self.scale is None:
            raise ValueError("Sources have no scores.")
        if self.pairs:
            return estimated_quality(self.pairs, len(self.examples)).astype(np.float32)
        return np.asarray(self.scale.quality(np.array([example.score for example in self.examples])), np.float32)

    def images(self, size: Size = ()) -> np.ndarray:
        """Each example's number in the store, resized if a size is given."""
        return self.store.numbers(Picture(example.image, size) for example in self.examples)

    def references(self) -> np.ndarray:
        return self.store.numbers(Picture(example.reference) for example in self.examples if example.reference)

    def _graded_picture(self, source: Example, distortion: Distortion, level: int) -> Picture:
        pristine = Picture(source.image, longest_side=max(_SOURCE_SIDE, self.crop))
        return pristine._replace(distortion=distortion, level=level, name=source.name) if level else pristine

    def graded_images(self, recipe: Sequence[Distortion]) -> np.ndarray:
        """[sources, distortions, levels] of numbers in the store. Level 0 is the source itself.

        So is every level of a pointwise distortion, which the device applies to the crop.
        """
        levels = range(len(recipe[0].strengths) + 1)
        pictures = (
            self._graded_picture(source, distortion, 0 if distortion.kind == "pointwise" else level)
            for source in self.examples
            for distortion in recipe
            for level in levels
        )
        return self.store.numbers(pictures).reshape(len(self.examples), len(recipe), len(levels))
