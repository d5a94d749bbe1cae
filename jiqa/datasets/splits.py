"""Splits by scene. They follow from the seed and the scenes' names, whatever the row order or library versions."""

import hashlib
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jiqa.datasets.dataset import Dataset, Example
from jiqa.support.errors import InputError, listing
from jiqa.support.records import Natural, Record, Share


class SplitRule(Record, frozen=True):
    """The shares of scenes that are kept from training."""

    test: Share = 0.2
    validation: Share = 0.0
    rounding: Literal["nearest", "down"] = "nearest"
    official: bool = True  # follow the data's own split, where it has one
    leave_out: tuple[str, ...] = ()  # scenes that no part gets
    most_train: Natural = 0  # scenes; 0 is no limit
    most_images: Natural = 0  # to train on, however many each scene has; 0 is no limit


class Split(NamedTuple):
    train: Sequence[Example]
    validation: Sequence[Example]
    test: Sequence[Example]


def split_by_scene(dataset: Dataset, rule: SplitRule, seed: int, repeat: int = 0) -> Split:
    examples = [example for example in dataset.examples if example.scene not in rule.leave_out]
    if rule.official and any(example.split for example in examples):
        parts = _own_parts(dataset.name, examples)
    else:
        parts = _drawn_parts(dataset.name, {example.scene for example in examples}, rule, f"{seed} {repeat}")
    if rule.most_train:
        training = _shuffled({scene for scene, part in parts.items() if part == "train"}, f"{seed} {repeat}")
        parts |= dict.fromkeys(training[rule.most_train :], "unused")
    split = Split(*([example for example in examples if parts[example.scene] == part] for part in Split._fields))
    if 0 < rule.most_images < len(split.train):
        return split._replace(train=_first_images(split.train, rule.most_images, f"{seed} {repeat}"))
    return split


def _first_images(examples: Sequence[Example], count: int, salt: str) -> list[Example]:
    """Whole scenes in a shuffled order, and part of one more. The images keep their order."""
    places = {scene: place for place, scene in enumerate(_shuffled({example.scene for example in examples}, salt))}
    rows = sorted(range(len(examples)), key=lambda row: (places[examples[row].scene], examples[row].name))
    return [examples[row] for row in sorted(rows[:count])]


def _drawn_parts(name: str, scenes: set[str], rule: SplitRule, salt: str) -> dict[str, str]:
    def count(share: float) -> int:
        return max(1, int(share * len(scenes) + (0.5 if rule.rounding == "nearest" else 1e-9))) if share else 0

    held_out = ["test"] * count(rule.test) + ["validation"] * count(rule.validation)
    if len(held_out) >= len(scenes):
        raise InputError(
            f"{name} has {len(scenes)} distinct scene(s), and {len(held_out)} must be held out, which leaves none to "
            "train on. Add images of other content."
        )
    order = _shuffled(scenes, salt)
    return dict.fromkeys(order, "train") | dict(zip(order, held_out, strict=False))


def _shuffled(scenes: set[str], salt: str) -> list[str]:
    return sorted(scenes, key=lambda scene: hashlib.sha256(f"{salt} {scene}".encode(errors="replace")).digest())


def _own_parts(name: str, examples: Sequence[Example]) -> dict[str, str]:
    first: dict[str, Example] = {}
    crossings = [
        f"{example.name} is in {example.split}, but {other.name}, of the same scene, is in {other.split}"
        for example in examples
        if (other := first.setdefault(example.scene, example)).split != example.split
    ]
    advice = "Correct its 'split' column, or draw a new split with --config.split.official=false."
    if crossings:
        raise InputError(
            f"{name}: its split puts one scene on two sides. {advice} Where no 'scene' column says otherwise, the "
            f"copies of a picture are one scene.{listing(crossings)}"
        )
    if not any(example.split == "train" for example in examples):
        raise InputError(f"{name}: its split marks no image as 'train'. {advice}")
    return {scene: example.split for scene, example in first.items()}
