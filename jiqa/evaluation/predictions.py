"""A model's predictions beside what people said: the table from which every figure and every result file is made."""

import csv
import io
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from jiqa.datasets.dataset import Example
from jiqa.support.files import write_whole
from jiqa.support.outputs import PREDICTIONS_HEADER
from jiqa.support.text import spreadsheet_text


@dataclass(frozen=True)
class Predictions:
    """One model's test on one dataset, with a row for each prediction.

    Attributes:
        examples: Each row's image, with its rating or its comparisons.
        values: Each row's prediction, as the model gives it.
        same_direction: Whether predictions and labels both rise, or both fall, with quality.
        in_label_units: The predictions as labels, where the model's scale says how. Raw RMSE needs them.
        repeat_rows: The rows that each repeat tests; None for one test of them all. A run's repeats have their own
            models, and so their own rows. A fixed model scores each image once, and its repeats share rows.
        model: Its name.
        data: The dataset's name, as a config or a command spells it.
        higher_is_better: The direction of the labels.
        subsets: The database's own groups of distortions.
        failures: Why each image that has no row could not be scored.
        seen: How many of the test's images, or of their scenes, the model was trained on.
        cautions: Sentences on why the test may flatter the model.
    """

    examples: Sequence[Example]
    values: np.ndarray
    same_direction: bool
    in_label_units: np.ndarray | None = None
    repeat_rows: Sequence[Sequence[int]] | None = None
    model: str = ""
    data: str = ""
    higher_is_better: bool = True
    subsets: Mapping[str, Sequence[str]] = field(default_factory=dict)
    failures: Sequence[str] = ()
    seen: int = 0
    cautions: Sequence[str] = ()

    @staticmethod
    def of_repeats(repeats: Sequence["Predictions"]) -> "Predictions":
        """One table from the tests of a run's repeats. What is not a column is the first one's."""
        units = [repeat.in_label_units for repeat in repeats if repeat.in_label_units is not None]
        bounds = accumulate((len(repeat.examples) for repeat in repeats), initial=0)
        return replace(
            repeats[0],
            examples=[example for repeat in repeats for example in repeat.examples],
            values=np.concatenate([repeat.values for repeat in repeats]),
            in_label_units=np.concatenate(units) if len(units) == len(repeats) else None,
            repeat_rows=[range(start, end) for start, end in pairwise(bounds)],
        )

    @property
    def is_pairs(self) -> bool:
        return any(example.score is None for example in self.examples[:1])

    @property
    def labels(self) -> np.ndarray:
        return np.array([example.score for example in self.examples], float)

    @property
    def oriented(self) -> np.ndarray:
        """The predictions, in the labels' direction."""
        return self.values * (1 if self.same_direction else -1)

    def repeats(self) -> list["Predictions"]:
        return [self] if self.repeat_rows is None else [self.at(list(rows)) for rows in self.repeat_rows]

    def of_distortions(self, names: Collection[str]) -> "Predictions":
        return self.at([row for row, example in enumerate(self.examples) if example.distortion in names])

    def at(self, rows: list[int]) -> "Predictions":
        """These rows, as one test."""
        return replace(
            self,
            examples=[self.examples[row] for row in rows],
            values=self.values[rows],
            in_label_units=None if self.in_label_units is None else self.in_label_units[rows],
            repeat_rows=None,
        )


def write_predictions(path: Path, tests: Mapping[str, Predictions]) -> None:
    """`tests` are by what the `data` column calls them. `label` is in the data's units, `prediction` in the model's."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(PREDICTIONS_HEADER.split(","))
    for data, test in tests.items():
        for number, repeat in enumerate(test.repeats()):
            for e, prediction in zip(repeat.examples, repeat.values.tolist(), strict=True):
                name, scene, *others = map(spreadsheet_text, (e.name, e.scene, e.distortion, data))
                table.writerow([number, name, scene, e.score, prediction, *others])
    write_whole(path, text.getvalue())
