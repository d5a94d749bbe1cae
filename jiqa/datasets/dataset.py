"""What every kind of DATA becomes: a list of examples, and the meaning of their scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jiqa.images.loading import ImageFile
from jiqa.support.errors import InputError, choices
from jiqa.support.records import Record


@dataclass(frozen=True, slots=True)
class Example:
    name: str
    image: ImageFile
    scene: str
    score: float | None = None  # as published
    reference: ImageFile | None = None
    distortion: str = ""
    split: str = ""  # train, validation or test, where the data brings its own split
    votes: int = 0  # that the score is the mean of, where the data has the single votes
    deviation: float | None = None  # of those
    comparisons: tuple[
        tuple[str, float], ...
    ] = ()  # in place of a score: another's name, and this one's share of votes


class LabelScale(Record, frozen=True):
    """The scores that stand for the worst and the best quality. With DMOS, `worst` is the larger."""

    worst: float
    best: float

    def quality(self, score: Any) -> Any:
        """0 at the worst and 1 at the best."""
        return (score - self.worst) / (self.best - self.worst)

    def score(self, quality: Any) -> Any:
        return self.worst + quality * (self.best - self.worst)


class TrainingData(Record, frozen=True):
    """The data that a model was trained on."""

    names: tuple[str, ...] = ()
    databases: tuple[str, ...] = ()
    label_scale: LabelScale | None = None  # the human scores that 0 and 100 stand for
    image_hashes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Dataset:
    name: str
    examples: Sequence[Example]
    higher_is_better: bool | None = None  # None without scores
    nominal_scale: LabelScale | None = None
    database: str = ""
    stated_scenes: frozenset[str] = frozenset()  # by a 'scene' column or a database; pixels may join the others
    subsets: Mapping[str, Sequence[str]] = field(default_factory=dict)  # a database's own groups of distortions

    @property
    def is_pairs(self) -> bool:
        return self.higher_is_better is not None and any(example.score is None for example in self.examples[:1])

    @property
    def has_stated_scenes(self) -> bool:
        """Whether every image's scene is stated."""
        return all(example.scene in self.stated_scenes for example in self.examples)

    def label_scale(self, training: Sequence[Example]) -> LabelScale:
        """The database's nominal scale, or else the span of the training scores."""
        if self.nominal_scale:
            return self.nominal_scale
        scores = [example.score for example in training if example.score is not None]
        low, high = min(scores), max(scores)
        if low == high:
            raise InputError(f"{self.name}: every training image has the score {low:g}. Check the score column.")
        return LabelScale(low, high) if self.higher_is_better else LabelScale(high, low)

    def with_distortions(self, wanted: Sequence[str]) -> "Dataset":
        """The subset with these distortion types, or everything if none is named."""
        if not wanted:
            return self
        present = sorted({example.distortion.casefold() for example in self.examples} - {""})
        names = [name.casefold() for name in wanted]
        for name in names:
            if name not in present:
                advice = choices(name, present) if present else "It names none; add a 'distortion' column."
                raise InputError(f"{self.name} has no distortion '{name}'. {advice}")
        return replace(self, examples=[example for example in self.examples if example.distortion.casefold() in names])
