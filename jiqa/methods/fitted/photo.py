"""The photo models' recipe: a fault finder from clean photographs, and then a ridge regression from ratings."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from jiqa.datasets.dataset import Dataset
from jiqa.images.loading import load_image, memory_share
from jiqa.images.policy import CropPolicy
from jiqa.images.sheets import sheet_of
from jiqa.methods.fitted import fault_finder, ridge
from jiqa.methods.fitted.faulty_copies import badly_exposed, on_a_plain_ground
from jiqa.methods.fitted.fitter import Features, Fit, Fitter
from jiqa.models.architecture import NETWORKS, Architecture, NetworkOptions
from jiqa.models.network import OUTPUT_LAYER
from jiqa.models.photo import FINDER, FINDINGS
from jiqa.parts.method import LearnsFrom
from jiqa.parts.stage_data import StageData
from jiqa.scoring.queue import Pending, drive, together
from jiqa.scoring.readouts import FaultPenalisedScore
from jiqa.support.errors import InputError
from jiqa.support.progress import bar
from jiqa.support.records import Count, NonNegative, Positive, Share

_MOST_GROUPS = 2000  # of faulty copies, which take 5 MB each
_MOST_COPIED = 400
_OVEREXPOSED_FOR_EACH = 3  # best image; that is the hardest fault to tell from a bright scene
_OVEREXPOSURE_EMPHASIS = 4  # the ridge shrinks what light rows ask for, so they ask for so many times the loss
_GROUND_WEIGHT = 0.5  # of a copy on a plain ground, beside a rating's 1


class _Lesson(NamedTuple):
    """What a copy of a rated image teaches."""

    share: float  # of the image's quality that it keeps
    weight: float


class _Image(NamedTuple):
    features: np.ndarray  # [1 + copies, width]
    lessons: list[_Lesson]


class _PhotoFitter(Fitter, frozen=True):
    takes_sheets: ClassVar[bool] = True

    def network_options(self, architecture: Architecture) -> NetworkOptions:
        if not NETWORKS[architecture.name].takes_sheets:
            names = ", ".join(f"'{name}'" for name, network in NETWORKS.items() if network.takes_sheets)
            raise InputError(f"config.network.name must be one of {names} for this method.")
        return {}

    def policy(self, configured: CropPolicy) -> CropPolicy:
        return CropPolicy(placement="sheet")

    def readout(self) -> FaultPenalisedScore:
        return FaultPenalisedScore()


class FaultFit(_PhotoFitter, frozen=True, tag="photo.faults"):
    variants: Count = 16  # parts of each source, each of which gets eight copies
    steps: Count = 9000
    rate: Positive = 4e-3

    @property
    def learns_from(self) -> LearnsFrom:
        return "sources"

    def check(self, training: Dataset) -> None:
        if len(training.examples) * self.variants > _MOST_GROUPS:
            raise InputError(
                f"{len(training.examples):,} sources with {self.variants} variants each would not fit in memory. Set "
                f"config.most_sources and the method's variants so that their product is at most {_MOST_GROUPS:,}."
            )

    def fit(self, data: StageData, _: Features) -> Fit:
        examples = fault_finder.examples_of([example.image for example in data.examples], self.variants)
        params, loss = fault_finder.trained(examples, self.steps, self.rate)
        return Fit({FINDER: params}, {"loss": loss})


class PhotoRidge(_PhotoFitter, frozen=True, tag="photo.ridge"):
    penalty: Positive = 0.09  # for each feature, once they are standardised
    best_share: Share = 0.1  # of the training images, which also get each kind of copy
    exposure_weight: Positive = 0.1  # of each exposed copy, beside a rating's 1
    least_spread: NonNegative = 0.0  # of a feature, beside the median; standardising blows up one that is seldom active

    @property
    def takes_pairs(self) -> bool:
        return True

    def check(self, training: Dataset) -> None:
        ridge.check_size(training)

    def fit(self, data: StageData, features: Features) -> Fit:
        """Least squares for the whole score, quality * what the faults leave, so that no fault is charged twice.

        All three are raised to the readout's power, which makes the score linear in the kernel.
        """
        readout = self.readout()

        def share_left(seen: np.ndarray) -> np.ndarray:
            return np.asarray(readout.share_left(seen[..., -FINDINGS:].astype(np.float64)) ** readout.power)

        images = list(bar(self._images(data, features), "Features", len(data.examples)))
        rated = np.stack([image.features[0] for image in images])
        quality = data.quality.clip(0) ** readout.power
        left = share_left(rated)
        mean = left @ quality / (left @ left)
        centre = np.average(rated[:, :-FINDINGS], axis=0, weights=left**2)

        def row_of(seen: np.ndarray) -> np.ndarray:
            """Its score is mean * share_left + row @ kernel."""
            return np.asarray(share_left(seen) * (seen[:-FINDINGS] - centre), np.float32)

        rows = list(map(row_of, rated))
        if pairs := data.pairs:  # around middling quality, the power has a slope near 1
            judged = ridge.compared(rows, pairs)
            judged = judged._replace(targets=judged.targets - mean * (left[pairs.first] - left[pairs.second]))
        else:
            judged = ridge.Rows(rows, quality - mean * left, 1)
        copies = []
        for number, image in enumerate(images):
            for seen, lesson in zip(image.features[1:], image.lessons, strict=True):
                change = quality[number] * (lesson.share**readout.power - 1)
                target = change - mean * (share_left(seen) - left[number])
                copies.append(ridge.Rows([row_of(seen) - rows[number]], np.array([target]), lesson.weight))
        spread = rated[:, :-FINDINGS].std(axis=0)
        spread = spread.clip(self.least_spread * np.median(spread))
        kernel, loss = ridge.solve([judged, *copies], spread, self.penalty)
        layer = {"kernel": kernel[:, None].astype(np.float32), "bias": np.array([mean - centre @ kernel], np.float32)}
        return Fit({OUTPUT_LAYER: layer}, {"loss": loss, "pairs": len(copies)})

    def _images(self, data: StageData, features: Features) -> Iterator[_Image]:
        """A histogram cannot tell a white sky from an overexposed scene, so the backbone learns from exposed copies.

        Few rated photographs have a plain ground, so other copies teach it that one is no fault.
        """
        best = min(round(self.best_share * len(data.examples)), _MOST_COPIED)
        ranks = np.argsort(np.argsort(-data.quality, kind="stable"))

        def prepare(number: int) -> tuple[np.ndarray, list[tuple[np.ndarray, _Lesson]]]:
            pixels = load_image(data.examples[number].image)
            sheet = sheet_of(pixels)
            if ranks[number] >= _OVEREXPOSED_FOR_EACH * best:
                return sheet, []
            exposed = badly_exposed(sheet)
            bright, bright_severity = next(exposed)
            copies = [(bright, _Lesson((1 - bright_severity) ** _OVEREXPOSURE_EMPHASIS, self.exposure_weight))]
            if ranks[number] < best:
                dark, dark_severity = next(exposed)
                copies.append((dark, _Lesson(1 - dark_severity, self.exposure_weight)))
                copies.append((sheet_of(on_a_plain_ground(pixels)), _Lesson(1, _GROUND_WEIGHT)))
            return sheet, copies

        def submit(prepared: tuple[np.ndarray, list[tuple[np.ndarray, _Lesson]]]) -> Pending:
            sheet, copies = prepared
            lessons = [lesson for _, lesson in copies]
            rows = together([features([each]) for each in (sheet, *(copy for copy, _ in copies))])
            return rows.then(lambda parts: _Image(np.concatenate(parts), lessons))

        def share(number: int) -> float:
            return memory_share(data.examples[number].image)

        return drive(range(len(data.examples)), submit, prepare=prepare, memory_share=share)
