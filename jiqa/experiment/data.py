"""The data of a run: opened, checked and split before any training starts."""

import hashlib
import json
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jiqa.datasets.copies import find_copies, join_copies
from jiqa.datasets.dataset import Dataset, Example
from jiqa.datasets.opening import open_scored, open_sources
from jiqa.datasets.pairs import pairs_among
from jiqa.datasets.splits import Split, SplitRule, split_by_scene
from jiqa.datasets.survey import Hashes, Sizes, files_of, pixels_hash, require_references, usable
from jiqa.datasets.tables.options import TableOptions
from jiqa.experiment.config import AnyStage, Settings
from jiqa.images.loading import ImageFile
from jiqa.methods.fitted.fitter import FitStage
from jiqa.support.errors import InputError
from jiqa.training.stage import Stage

log = logging.getLogger(__name__)
HELD_OUT = ""  # the name of the test on the held-out scenes, among those of `test_on`


@dataclass(frozen=True)
class RunData:
    datasets: dict[str, Dataset]  # by config key: "data", "sources", or a stage's own "STAGE.data"
    others: Sequence[Dataset]  # tested on whole
    hashes: dict[ImageFile, str]
    sizes: Sizes
    repeats: Sequence[dict[str, Split]] = ()  # by the same keys; only "data" has a test part
    copies: Mapping[str, str] = field(default_factory=dict)  # across the datasets: a hash, and its picture's first

    def hashes_of(self, examples: Iterable[Example]) -> set[str]:
        return {pixels_hash(self.hashes[file]) for example in examples for file in files_of(example)}

    def pictures_of(self, hashes: Iterable[str]) -> set[str]:
        """One hash for all copies of a picture, in whichever datasets they are."""
        return {self.copies.get(each, each) for each in hashes}

    def test_sets(self, number: int, part: str) -> dict[str, Dataset]:
        """What a repeat is tested on: that part of its split, if it has any, and the others."""
        others = {other.name: other for other in self.others}
        split = self.repeats[number].get("data")
        if not (examples := split and getattr(split, part)):
            return others
        return {HELD_OUT: replace(self.datasets["data"], examples=examples), **others}

    def content(self, examples: Iterable[Example]) -> list[list[Any]]:
        """All that training takes from these examples."""
        return _content(examples, self.hashes)

    def digests(self) -> dict[str, str]:
        """Hashes of the data, so that a resumed run can tell if it has changed."""
        return {key: content_digest(dataset, self.hashes) for key, dataset in self.datasets.items()}


def _content(examples: Iterable[Example], hashes: Hashes) -> list[list[Any]]:
    return [[e.scene, e.score, e.split, *(hashes[file] for file in files_of(e)), *e.comparisons] for e in examples]


def content_digest(dataset: Dataset, hashes: Hashes) -> str:
    return hashlib.sha256(
        json.dumps([dataset.higher_is_better, _content(dataset.examples, hashes)]).encode()
    ).hexdigest()


def data_key(name: str, stage: AnyStage, settings: Settings) -> str:
    """The config key that names what a stage learns from."""
    if isinstance(stage, Stage) and stage.data:
        return f"{name}.data"
    if stage.method.learns_from == "either":
        return "data" if settings.data and not settings.sources else "sources"
    return stage.method.learns_from


def read_data(settings: Settings, stages: Mapping[str, AnyStage], in_memory: Dataset | None = None) -> RunData:
    # Everything is opened before any image is decoded, so that a mistyped path is reported at once.
    def rated(name: str) -> Dataset:
        dataset = in_memory if in_memory and name == in_memory.name else open_scored(name, settings.table)
        return dataset.with_distortions(settings.distortions)

    datasets = {"data": rated(settings.data)} if settings.data else {}
    others = list(map(rated, settings.test_on))
    for name, stage in stages.items():
        if (key := data_key(name, stage, settings)) not in datasets:
            spelling = stage.data if isinstance(stage, Stage) and stage.data else settings.sources
            unscored = key == "sources" or stage.method.learns_from == "sources"
            datasets[key] = open_sources(spelling) if unscored else open_scored(spelling, TableOptions())
    _check_fitters(datasets, stages, settings)

    *_, last_stage = stages.values()
    crop = settings.network.crop
    only_fits = not any(isinstance(stage, Stage) for stage in stages.values())  # steps always draw whole crops
    smallest_side = last_stage.method.policy(settings.policy).smallest_side(crop) if only_fits else crop
    hashes = {}
    sizes = {}
    thumbnails = {}
    for dataset in [*datasets.values(), *others]:
        found = usable(dataset, smallest_side)
        hashes.update(found.hashes)
        sizes.update(found.sizes)
        thumbnails.update(found.thumbnails)
    joined = {key: join_copies(dataset, hashes, thumbnails) for key, dataset in datasets.items()}
    others = [join_copies(dataset, hashes, thumbnails) for dataset in others]
    has_several = len(datasets) + len(others) > 1
    copies = find_copies({pixels_hash(each): small for each, small in thumbnails.items()}) if has_several else {}
    inputs = with_splits(RunData(joined, others, hashes, sizes, copies=copies), settings)
    for name, stage in stages.items():
        _check_stage(name, stage, inputs, settings)
    _check_splits(inputs, settings)
    if last_stage.method.network(settings.network).needs_reference:
        for dataset in others:
            require_references(dataset, sizes, "The model")
    return inputs


def _check_fitters(datasets: Mapping[str, Dataset], stages: Mapping[str, AnyStage], settings: Settings) -> None:
    """A fit holds all its rows in memory. Too many are refused at once, and not after every image has been decoded."""
    for name, stage in stages.items():
        if isinstance(stage, FitStage):
            key = data_key(name, stage, settings)
            rule = settings.split if key == "data" else _rule_for_sources(settings)
            stage.method.check(
                replace(datasets[key], examples=split_by_scene(datasets[key], rule, settings.seed).train)
            )


def _rule_for_sources(settings: Settings) -> SplitRule:
    return SplitRule(test=0, validation=settings.held_out_sources, official=False, most_train=settings.most_sources)


def with_splits(inputs: RunData, settings: Settings) -> RunData:
    count = settings.repeats if settings.data else 1
    return replace(inputs, repeats=[_splits(inputs, settings, number) for number in range(count)])


def _splits(inputs: RunData, settings: Settings, repeat: int) -> dict[str, Split]:
    splits = {}
    unseen = [example for other in inputs.others for example in other.examples]
    if data := inputs.datasets.get("data"):
        for scene in set(settings.split.leave_out) - {example.scene for example in data.examples}:
            raise InputError(
                f"config.split.leave_out: {data.name} has no scene '{scene}'. Set it to nothing, or correct it."
            )
        splits["data"] = split_by_scene(data, settings.split, settings.seed, repeat)
        unseen += [*splits["data"].validation, *splits["data"].test]
    unseen_pictures = inputs.pictures_of(inputs.hashes_of(unseen))
    rule = _rule_for_sources(settings)
    for key, dataset in inputs.datasets.items():
        if key == "data":
            continue
        barred = {e.scene for e in dataset.examples if inputs.pictures_of(inputs.hashes_of([e])) & unseen_pictures}
        if not (allowed := [example for example in dataset.examples if example.scene not in barred]):
            raise InputError(f"{dataset.name}: all of it is also tested on. Give config.{key} other photographs.")
        splits[key] = split_by_scene(replace(dataset, examples=allowed), rule, settings.seed)
    return splits


def _check_stage(name: str, stage: AnyStage, inputs: RunData, settings: Settings) -> None:
    """Check now for what would otherwise stop a later stage or repeat, hours into the run."""
    key = data_key(name, stage, settings)
    dataset = inputs.datasets[key]
    method = stage.method
    is_rated = dataset.higher_is_better is not None
    if is_rated and (method.compares_with_references or method.network(settings.network).needs_reference):
        require_references(dataset, inputs.sizes, f"Stage '{name}'")
    if dataset.is_pairs and not method.takes_pairs:
        raise InputError(
            f"{dataset.name} is a table of pairs, and stage '{name}' needs a rating for each image. Pairs can train "
            "--config rankiqa, rankiqa:cpu, photo or photo_lite."
        )
    if isinstance(stage, Stage) and stage.track_test != "never" and not inputs.test_sets(0, settings.report_on):
        raise InputError(f"config.{name}.track_test: this run has no test images. Add config.data or config.test_on.")
    for split in (splits[key] for splits in inputs.repeats):
        if dataset.is_pairs:
            _check_pairs(dataset, split)
        if is_rated:
            dataset.label_scale(split.train)  # refuses constant scores
        method.check(replace(dataset, examples=split.train))
        if isinstance(stage, Stage) and stage.keep == "best_epoch" and not split.validation:
            raise InputError(
                f"Stage '{name}' keeps its best epoch, and {dataset.name} has no validation images. Set some aside "
                f"with --config.split.validation or in its 'split' column, or add --config.{name}.keep=last."
            )


def _check_pairs(dataset: Dataset, split: Split) -> None:
    for part, examples in split._asdict().items():
        if examples and not (pairs_among(examples).share != 0.5).any():
            raise InputError(
                f"{dataset.name}: no pair with a winner lies wholly among the {part} scenes. Add pairs, give them a "
                "'scene' column, or change the shares with --config.split.test and --config.split.validation."
            )


def _check_splits(inputs: RunData, settings: Settings) -> None:
    split = inputs.repeats[0].get("data")
    if settings.report_on == "validation" and not (split and split.validation):
        raise InputError("config.report_on: there are no validation images. Add --config.split.validation=0.2.")
    if split and (data := inputs.datasets["data"]).is_pairs:
        count = len(pairs_among(data.examples).share)
        if parted := count - sum(len(pairs_among(examples).share) for examples in split):
            log.warning(
                "%s: the first split parts the scenes of %d of %d pairs, and so does not use those.",
                data.name,
                parted,
                count,
            )
