"""RRLRIQA (Gu, Meng, Da, Xiang and Pan, 2019): learn by reinforcement to sort lists of images in VSI's order."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import msgspec
import numpy as np
from jaxtyping import Array

from jiqa.datasets.teacher import vsi_of_levels, vsi_of_stored
from jiqa.distortions import RECIPES
from jiqa.distortions.recipes import check_recipe
from jiqa.losses import listwise_reinforce
from jiqa.parts.calibration import scale_of_extremes
from jiqa.parts.method import LearnsFrom, Method
from jiqa.parts.objective import Metrics, Objective, setting, validate_order
from jiqa.parts.sampler import Items, Labels, Plan, RandomCrops, merged_groups
from jiqa.parts.stage_data import StageData
from jiqa.scoring.model import Model
from jiqa.scoring.readouts import FirstOutput
from jiqa.support.parallel import map_ahead
from jiqa.support.progress import bar
from jiqa.support.records import Count, Fraction


class Listwise(Method, frozen=True, tag="rrlriqa.listwise"):
    """From sources this is the paper's protocol A, and from rated data with references, protocol B."""

    # The last two are the baselines. In configs this is `objective`.
    task: Literal["listwise", "regress_vsi", "regress_ratings"] = msgspec.field(default="listwise", name="objective")
    episodes: Count = 10
    length: Count = 10
    gamma: Fraction = 0.0
    replays: Count = 1  # of each list, from the same scores: the same gradient on average, with less noise
    recipe: str = "waterloo"
    held_out_crops: Count = 1

    def __post_init__(self) -> None:
        check_recipe(self.recipe)
        if self.length < 2:
            raise ValueError("a list needs a length of at least 2")

    @property
    def learns_from(self) -> LearnsFrom:
        return "data" if self.task == "regress_ratings" else "either"

    @property
    def compares_with_references(self) -> bool:
        return self.task != "regress_ratings"

    def sampler(self, data: StageData) -> RandomCrops:
        if self.task == "regress_ratings":
            return Lists(self, data, Items(data.images(), data.quality))
        return Lists(self, data, _with_vsi(data) if data.scale else _graded_with_vsi(data, self.recipe))

    def objective(self, data: StageData) -> Objective:
        return Episodes(FirstOutput(), (0.0, 1.0), self)

    def calibrated(self, model: Model, data: StageData) -> Model:
        if self.task == "regress_ratings":
            return model
        return replace(model, scale=scale_of_extremes(model, self.sampler(data)))


class Lists(RandomCrops):
    """A group is a list, which mixes contents and distortions."""

    def __init__(self, method: Listwise, data: StageData, items: Items) -> None:
        super().__init__(data, items, method.episodes * method.length, fixed_crops=method.held_out_crops)
        self.recipe = RECIPES[method.recipe]
        self._length = method.length

    def plan(self, items: np.ndarray, rng: np.random.Generator) -> Plan:
        return merged_groups(super().plan(items, rng), self._length)


def _with_vsi(data: StageData) -> Items:
    images = data.images()
    references = data.references()
    quality = _for_each(lambda row: vsi_of_stored(data.store, data.examples[row], images[row], references[row]), data)
    return Items(images, quality)


def _graded_with_vsi(data: StageData, recipe: str) -> Items:
    """Each source, and then each level of each of its distortions."""
    distortions = RECIPES[recipe]
    graded = data.graded_images(distortions)
    quality = _for_each(lambda row: [1, *vsi_of_levels(data.store, data.examples[row], distortions, graded[row])], data)
    cases = [(0, 0), *((kind, level) for kind, level in np.ndindex(graded.shape[1:]) if level)]
    kinds, levels = np.transpose(cases)
    return Items(
        image=graded[:, kinds, levels].ravel(),
        quality=quality.ravel(),
        distortion=np.tile(kinds, len(graded)),
        level=np.tile(levels, len(graded)),
    )


def _for_each(measure: Callable[[int], Any], data: StageData) -> np.ndarray:
    rows = range(len(data.examples))
    progress = bar(map_ahead(measure, rows), "VSI", len(rows), delay=1)
    return np.array(list(progress), np.float32)


class Episodes(Objective):
    method: Listwise = setting()

    def loss(self, outputs: Array, labels: Labels, keys: Array) -> Metrics:
        """-sum over t of v_t log π(a_t) for each episode. The log also gets the chance that its first pick is right."""
        scores = self.readout.score(outputs)
        quality = labels["quality"]
        if self.method.task != "listwise":
            return {"loss": ((scores - quality) ** 2).mean(axis=-1)}
        episode = partial(listwise_reinforce, gamma=self.method.gamma)
        replayed = (values[:, None].repeat(self.method.replays, axis=1) for values in (scores, quality))
        return {
            "loss": jax.vmap(episode)(keys, *replayed).mean(axis=-1),
            "first_reward": jax.nn.softmax(scores).sum(axis=-1, where=quality == quality.max(axis=-1, keepdims=True)),
        }

    def validate(self, outputs: Array, labels: Labels, real: Array) -> Metrics:
        """Measure agreement with the training labels, since the surrogate loss does not show progress."""
        return validate_order(self, outputs, labels, real)
