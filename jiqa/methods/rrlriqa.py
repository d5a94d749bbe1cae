"""RRLRIQA (Gu, Meng, Da, Xiang and Pan, 2019): learn by reinforcement to sort lists of images in VSI's order."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from jiqa.data.dataset import Example, LabelScale
from jiqa.data.teacher import vsi_of_levels, vsi_of_pair
from jiqa.data.threads import map_ahead
from jiqa.distortions import RECIPES
from jiqa.distortions.on_device import apply_pointwise
from jiqa.distortions.recipes import check_recipe
from jiqa.losses import listwise_reinforce
from jiqa.methods.material import Material, Predict, judge_each, scale_of_extremes, srocc
from jiqa.methods.method import Batch, Forward, LearnsFrom, Method, reference_of
from jiqa.records import Count, Fraction


class Taught(NamedTuple):
    """An image with its quality: a rated one as it is, or a source at one level of one distortion."""

    example: Example
    quality: float
    kind: int = 0
    level: int = 0


class Listwise(Method, frozen=True, tag="rrlriqa.listwise"):
    """From sources this is the paper's protocol A, and from rated data with references, protocol B."""

    objective: Literal["listwise", "regress_vsi", "regress_ratings"] = "listwise"  # the last two are the baselines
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
        return "data" if self.objective == "regress_ratings" else "either"

    @property
    def compares_with_references(self) -> bool:
        return self.objective != "regress_ratings"

    def items(self, material: Material) -> list[Taught]:
        return self._taught(material, material.train)

    def _taught(self, material: Material, examples: Sequence[Example]) -> list[Taught]:
        if self.objective == "regress_ratings":
            return list(map(Taught, examples, material.quality(examples).tolist()))

        def images_of(example: Example) -> list[Taught]:
            if material.labels:
                image, reference = material.crops.whole(example.image), reference_of(material, example)
                return [Taught(example, vsi_of_pair(image[:, :], reference[:, :]))]
            graded = vsi_of_levels(material.crops, example, RECIPES[self.recipe])
            return [Taught(example, 1.0), *(Taught(example, value, *case) for case, value in graded.items())]

        progress = tqdm(map_ahead(images_of, examples), "VSI", len(examples), leave=False, disable=None, delay=1)
        return [image for images in progress for image in images]

    def items_per_step(self) -> int:
        return self.episodes * self.length

    def groups(self, items: Sequence[Taught], rng: np.random.Generator) -> list[Sequence[Taught]]:
        """The lists. Each mixes contents and distortions."""
        return [items[first : first + self.length] for first in range(0, len(items), self.length)]

    def draw(self, material: Material, group: Sequence[Taught], rng: np.random.Generator) -> Batch:
        _, quality, kinds, levels = zip(*group, strict=True)
        images = [self._crop(material, item, rng) for item in group]
        return {"images": images, "quality": quality, "distortion": kinds, "level": levels}

    def _crop(self, material: Material, item: Taught, rng: np.random.Generator) -> np.ndarray:
        if material.labels:
            return material.crops.of(item.example, rng)
        return material.crops.of_source(item.example, RECIPES[self.recipe][item.kind], item.level, rng)

    def loss(self, forward: Forward, batch: Batch, keys: Array) -> dict[str, Array]:
        """-sum over t of v_t log π(a_t) for each episode. The log also gets the chance that its first pick is right."""
        noise_keys, episode_keys = jax.vmap(jax.random.split, out_axes=1)(keys)
        images = apply_pointwise(RECIPES[self.recipe], batch["images"], batch["distortion"], batch["level"], noise_keys)
        scores, quality = self.score(forward(images)), batch["quality"]
        if self.objective != "listwise":
            return {"loss": ((scores - quality) ** 2).mean(axis=-1)}
        episode = partial(listwise_reinforce, gamma=self.gamma)
        replayed = (values[:, None].repeat(self.replays, axis=1) for values in (scores, quality))
        return {
            "loss": jax.vmap(episode)(episode_keys, *replayed).mean(axis=-1),
            "first_reward": jax.nn.softmax(scores).sum(axis=-1, where=quality == quality.max(axis=-1, keepdims=True)),
        }

    def views(self, material: Material, item: Taught, rng: np.random.Generator) -> list[np.ndarray]:
        crops = material.crops
        if material.labels:
            image = crops.whole(item.example.image)
        else:
            image = crops.whole_distorted(item.example, RECIPES[self.recipe][item.kind], item.level)
        return [crops.cut_all(image, rng.random((self.held_out_crops, 2)))]

    def validate(self, predict: Predict, material: Material) -> dict[str, float]:
        """Agreement with what it is taught by. The surrogate's value says little, so 1 - SROCC stands for the loss."""
        items = self._taught(material, material.held_out)
        scores = judge_each(predict, items, partial(self.views, material)).pooled()
        agreement = srocc(scores, np.array([item.quality for item in items]))
        return {"srocc": agreement, "validation_loss": 1 - agreement}

    def score_scale(self, predict: Predict, material: Material) -> LabelScale:
        if self.objective == "regress_ratings":
            return LabelScale(0.0, 1.0)
        items = self.items(material)
        quality = np.array([item.quality for item in items])
        return scale_of_extremes(predict, items, quality, partial(self.views, material))


METHODS = (Listwise,)
