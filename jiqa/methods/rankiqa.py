"""RankIQA (Liu, van de Weijer and Bagdanov, 2017): learn to rank synthetic distortions, then fit human scores."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jiqa.data.dataset import Example, LabelScale
from jiqa.data.threads import map_ahead
from jiqa.distortions import RECIPES, Distortion
from jiqa.errors import choices
from jiqa.losses import pairwise_hinge
from jiqa.methods.method import Batch, Forward, Material, Method, Predict
from jiqa.records import Count, Natural, Positive


class Ranking(Method, frozen=True, tag="rankiqa.ranking"):
    """Stage 1. A block holds the levels of one distortion, for each of a few sources."""

    learns_from: ClassVar[Literal["sources", "data"]] = "sources"

    recipe: str = "waterloo"
    blocks: Count = 4
    sources_per_block: Count = 2  # levels are compared across these too, which ties different content to one scale
    levels_per_source: Natural = 0  # 0 is all of them
    margin: Positive = 10.0
    held_out_blocks: Count = 50  # per distortion, for the logged accuracy

    def __post_init__(self) -> None:
        if self.recipe not in RECIPES:
            raise ValueError(f"There is no recipe '{self.recipe}'. {choices(self.recipe, RECIPES)}")

    @property
    def distortions(self) -> tuple[Distortion, ...]:
        return RECIPES[self.recipe]

    @property
    def levels(self) -> range:
        return range(len(self.distortions[0].strengths) + 1)

    def examples_per_step(self) -> int:
        """Each pass through the recipe's distortions takes new sources."""
        return self.sources_per_block * -(-self.blocks // len(self.distortions))

    def draw(self, material: Material, examples: Sequence[Example], rng: np.random.Generator) -> Batch:
        kinds = np.resize(rng.permutation(len(self.distortions)), self.blocks)
        levels = np.array([self._block_levels(rng) for _ in kinds], np.int32)
        images = []
        for block, kind in enumerate(kinds):
            first = block // len(self.distortions) * self.sources_per_block
            images.append(
                [
                    # Each level has its own crop: with a shared one, the network learns to compare and not to judge.
                    material.crops.of_source(source, self.distortions[kind], level, rng)
                    for source, its_levels in zip(examples[first:], levels[block].tolist(), strict=False)
                    for level in its_levels
                ]
            )
        return {
            "images": np.array(images),
            "distortion": kinds.astype(np.int32),
            "level": levels.reshape(self.blocks, -1),
        }

    def _block_levels(self, rng: np.random.Generator) -> np.ndarray:
        """[sources, levels of each]. A few for each are dealt like cards, so that the block still spans them all."""
        if not self.levels_per_source:
            return np.tile(self.levels, (self.sources_per_block, 1))
        return np.resize(rng.permutation(self.levels), (self.sources_per_block, self.levels_per_source))

    def loss(self, forward: Forward, batch: Batch, keys: Array) -> Array:
        """L = 1/M * sum of max(0, margin - (f(i) - f(j))) over pairs where i has the milder level, for M images."""
        images = jax.lax.map(self._distort_pointwise, (batch["images"], batch["distortion"], batch["level"], keys))
        scores = self.score(forward(images))
        return pairwise_hinge(scores, -batch["level"], self.margin) / scores.shape[-1]

    def _distort_pointwise(self, block: tuple[Array, Array, Array, Array]) -> Array:
        """Noise and its like are applied here, on the device; the host has applied the rest."""
        images, kind, levels, key = block
        pointwise = [distortion for distortion in self.distortions if distortion.kind == "pointwise"]
        branch = jnp.array([pointwise.index(d) + 1 if d in pointwise else 0 for d in self.distortions])[kind]
        branches = [lambda images, *_: images, *(jax.vmap(distortion.__call__) for distortion in pointwise)]
        return jax.lax.switch(branch, branches, images, jax.random.split(key, len(images)), levels)

    def validate(self, predict: Predict, material: Material) -> dict[str, float]:
        """The share of pairs of levels that are put in order, from one crop each. Chance is 0.5."""
        scores = self._graded_scores(predict, material, material.held_out)
        milder, harsher = np.triu_indices(len(self.levels), 1)

        def accuracy(others: np.ndarray) -> np.ndarray:
            return (np.sign(scores[..., milder] - others[..., harsher]).mean(axis=(1, 2)) + 1) / 2

        within = accuracy(scores)
        return {
            "ranking_accuracy": float(within.mean()),
            **{f"ranking_accuracy/{d.name}": float(share) for d, share in zip(self.distortions, within, strict=True)},
            "ranking_accuracy_across_sources": float(accuracy(np.roll(scores, 1, axis=1)).mean()),
        }

    def score_scale(self, predict: Predict, material: Material) -> LabelScale:
        """100 is the mean of pristine training sources, and 0 that of their severest level."""
        scores = self._graded_scores(predict, material, material.train)
        best, worst = float(scores[..., 0].mean()), float(scores[..., -1].mean())
        return LabelScale(worst, best) if worst < best else LabelScale(best - self.margin, best)  # nothing was learnt

    def _graded_scores(self, predict: Predict, material: Material, sources: Sequence[Example]) -> np.ndarray:
        """[distortions, blocks, levels], from the same crops at every call."""

        def graded(distortion: Distortion, block: int) -> list[np.ndarray]:
            rng = np.random.default_rng([self.distortions.index(distortion), block])
            source = sources[block * max(len(sources) // self.held_out_blocks, 1) % len(sources)]
            crops = [material.crops.of_source(source, distortion, level, rng) for level in self.levels]
            if distortion.kind == "pointwise":
                return [distortion(crop, rng, level) for level, crop in enumerate(crops)]
            return crops

        blocks = range(self.held_out_blocks)
        scores = [predict(np.concatenate(list(map_ahead(partial(graded, d), blocks)))) for d in self.distortions]
        return np.reshape(scores, (len(self.distortions), len(blocks), len(self.levels)))


class Regression(Method, frozen=True, tag="rankiqa.regression"):
    """Stage 2. One random crop of each image inherits the image's score."""

    learns_from: ClassVar[Literal["sources", "data"]] = "data"

    batch: Count = 30
    label_range: tuple[float, float] = (0.0, 100.0)  # the targets of the worst and the best score

    def __post_init__(self) -> None:
        if not self.label_range[0] < self.label_range[1]:
            raise ValueError("label_range must run from low to high")

    def examples_per_step(self) -> int:
        return self.batch

    def draw(self, material: Material, examples: Sequence[Example], rng: np.random.Generator) -> Batch:
        images = np.array([material.crops.of(example, rng) for example in examples])
        return {"images": images, "target": LabelScale(*self.label_range).score(material.quality(examples))}

    def loss(self, forward: Forward, batch: Batch, keys: Array) -> Array:
        """Half the squared error."""
        return optax.l2_loss(self.score(forward(batch["images"])), batch["target"])

    def validate(self, predict: Predict, material: Material) -> dict[str, float]:
        batch = self.draw(material, material.held_out, np.random.default_rng(0))
        return {"validation_loss": float(optax.l2_loss(predict(batch["images"]), batch["target"]).mean())}

    def score_scale(self, predict: Predict, material: Material) -> LabelScale:
        return LabelScale(*self.label_range)


METHODS = (Ranking, Regression)
