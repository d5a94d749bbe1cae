"""The data of an experiment: opened, checked and split before any training starts."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from jiqa.data.dataset import Dataset, Example
from jiqa.data.images import ImageFile
from jiqa.data.naming import open_scored, open_sources
from jiqa.data.splits import Split, SplitRule, split_by_scene
from jiqa.data.survey import files_of, join_copies, survey
from jiqa.errors import InputError
from jiqa.experiment.config import Settings


class Repeat(NamedTuple):
    sources: Split  # its test part is empty
    data: Split


_NOTHING = Split([], [], [])


@dataclass(frozen=True)
class Inputs:
    sources: Dataset | None
    data: Dataset | None
    others: Sequence[Dataset]  # tested on whole
    hashes: dict[ImageFile, str]
    repeats: Sequence[Repeat] = ()

    def hashes_of(self, examples: Iterable[Example]) -> set[str]:
        return {self.hashes[file] for example in examples for file in files_of(example)}

    def digests(self) -> dict[str, str]:
        """By config key, so that a resumed run can tell that its data has changed."""

        def digest(dataset: Dataset) -> str:
            rows = [[e.scene, e.score, e.split, *(self.hashes[f] for f in files_of(e))] for e in dataset.examples]
            return hashlib.sha256(json.dumps([dataset.higher_is_better, rows]).encode()).hexdigest()

        datasets = {"sources": self.sources, "data": self.data}
        return {key: digest(dataset) for key, dataset in datasets.items() if dataset}


def read_inputs(settings: Settings, *, uses_sources: bool) -> Inputs:
    # Everything is opened before any image is decoded, so that a mistyped path is reported at once.
    scored = [open_scored(name, settings.table) for name in filter(None, [settings.data, *settings.test_on])]
    scored = [dataset.with_distortions(settings.distortions) for dataset in scored]
    sources = open_sources(settings.sources) if uses_sources else None
    hashes: dict[ImageFile, str] = {}
    for dataset in filter(None, [sources, *scored]):
        hashes |= survey(dataset, settings.network.crop)
    data = join_copies(scored.pop(0), hashes) if settings.data else None
    inputs = Inputs(sources and join_copies(sources, hashes), data, scored, hashes)
    if data:
        scenes = {example.scene for example in data.examples}
        for scene in set(settings.split.leave_out) - scenes:
            raise InputError(
                f"config.split.leave_out: {data.name} has no scene '{scene}'. Set it to nothing, or correct it."
            )
    count = settings.repeats if data else 1
    return replace(inputs, repeats=[_repeat(inputs, settings, number) for number in range(count)])


def _repeat(inputs: Inputs, settings: Settings, number: int) -> Repeat:
    data = split_by_scene(inputs.data, settings.split, settings.seed, number) if inputs.data else _NOTHING
    if inputs.data:
        inputs.data.label_scale(data.train)  # refuses constant scores now, and not after the first stage
    if inputs.sources is None:
        return Repeat(_NOTHING, data)
    unseen = inputs.hashes_of([*data.validation, *data.test, *(e for other in inputs.others for e in other.examples)])
    allowed = [source for source in inputs.sources.examples if inputs.hashes[source.image] not in unseen]
    if not allowed:
        raise InputError(f"{inputs.sources.name}: every source is also a test image or reference. Name other sources.")
    rule = SplitRule(test=0, validation=settings.held_out_sources, official=False)
    return Repeat(split_by_scene(replace(inputs.sources, examples=allowed), rule, settings.seed), data)
