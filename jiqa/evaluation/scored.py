"""Predictions beside what people said, and how they are resampled."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jiqa.datasets.dataset import Example

_RESAMPLES = 500
FEWEST_SCENES_FOR_INTERVALS = 5


@dataclass(frozen=True)
class Scored:
    """Predictions for rated or compared examples.

    Attributes:
        same_direction: Whether predictions and labels both rise, or both fall, with quality.
        in_label_units: The predictions as labels, where the scorer's scale says how. Raw RMSE needs them.
        subsets: The database's own groups of distortions.
    """

    examples: Sequence[Example]
    predictions: np.ndarray
    same_direction: bool
    in_label_units: np.ndarray | None = None
    subsets: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def is_pairs(self) -> bool:
        return any(example.score is None for example in self.examples[:1])

    @property
    def labels(self) -> np.ndarray:
        return np.array([example.score for example in self.examples], float)

    @property
    def oriented(self) -> np.ndarray:
        """The predictions, in the labels' direction."""
        return self.predictions * (1 if self.same_direction else -1)

    def of_distortions(self, names: Collection[str]) -> "Scored":
        return self.at([row for row, example in enumerate(self.examples) if example.distortion in names])

    def at(self, rows: list[int]) -> "Scored":
        units = None if self.in_label_units is None else self.in_label_units[rows]
        examples = [self.examples[row] for row in rows]
        return replace(self, examples=examples, predictions=self.predictions[rows], in_label_units=units)

    @staticmethod
    def scene_numbers(parts: Sequence["Scored"]) -> list[np.ndarray]:
        """For each part, its examples' scenes, numbered alike in all."""
        scenes = [example.scene for part in parts for example in part.examples]
        numbers = np.unique(scenes, return_inverse=True)[1]
        return np.split(numbers, np.cumsum([len(part.examples) for part in parts[:-1]], dtype=int))


def resampled_scenes(count: int) -> Iterator[np.ndarray]:
    """How often each scene is in each bootstrap sample. The images of one scene are not independent."""
    rng = np.random.default_rng(0)
    for _ in range(_RESAMPLES):
        yield np.bincount(rng.integers(count, size=count), minlength=count)


def rows_of(copies: np.ndarray, scenes: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(scenes)), copies[scenes])


def interval(statistic: Callable[[np.ndarray], float], scene_count: int) -> list[float] | None:
    """The 95% bootstrap interval of a statistic, which is a function of how often each scene is drawn."""
    if scene_count < FEWEST_SCENES_FOR_INTERVALS:
        return None
    samples = np.array([statistic(copies) for copies in resampled_scenes(scene_count)])
    return None if np.isnan(samples).all() else list(np.nanquantile(samples, [0.025, 0.975]).tolist())
