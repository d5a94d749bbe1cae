"""RankIQA (Liu, van de Weijer and Bagdanov, 2017): learn to rank synthetic distortions, then fit human scores."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.data.dataset import Example, LabelScale
from jiqa.data.threads import map_ahead
from jiqa.distortions import RECIPES, Distortion
from jiqa.distortions.on_device import apply_pointwise
from jiqa.distortions.recipes import check_recipe
from jiqa.losses import pairwise_hinge
from jiqa.methods.material import Material, Predict
from jiqa.methods.method import Batch, Forward, LearnsFrom, Method, check_label_range
from jiqa.records import Count, Natural, Positive


class Ranking(Method, frozen=True, tag="rankiqa.ranking"):
    """Stage 1. A block holds the levels of one distortion, for each of a few sources."""

    recipe: str = "waterloo"
    blocks: Count = 4
    sources_per_block: Count = 2  # levels are compared across these too, which ties different content to one scale
    levels_per_source: Natural = 0  # 0 is all of them
    margin: Positive = 10.0
    sampling: Literal["all", "random", "hard"] = "all"  # the last two form only half as many pairs as there are images
    mining_phases: Count = 10
    held_out_blocks: Count = 50  # per distortion, for the logged accuracy

    def __post_init__(self) -> None:
        check_recipe(self.recipe)
        if self.sources_per_block * (self.levels_per_source or len(self.levels)) < 2:
            raise ValueError("a block needs two images: raise sources_per_block or levels_per_source")

    @property
    def learns_from(self) -> LearnsFrom:
        return "sources"

    @property
    def distortions(self) -> tuple[Distortion, ...]:
        return RECIPES[self.recipe]

    @property
    def levels(self) -> range:
        return range(len(self.distortions[0].strengths) + 1)

    def items_per_step(self) -> int:
        """Each pass through the recipe's distortions takes new sources."""
        return self.sources_per_block * -(-self.blocks // len(self.distortions))

    def groups(self, items: Sequence[Example], rng: np.random.Generator) -> list[tuple[int, Sequence[Example]]]:
        """Each block's distortion and sources."""
        kinds = np.resize(rng.permutation(len(self.distortions)), self.blocks).tolist()
        firsts = (block // len(self.distortions) * self.sources_per_block for block in range(self.blocks))
        return [(kind, items[i : i + self.sources_per_block]) for kind, i in zip(kinds, firsts, strict=True)]

    def draw(self, material: Material, group: tuple[int, Sequence[Example]], rng: np.random.Generator) -> Batch:
        (kind, sources), levels = group, self._block_levels(rng)
        images = [
            # Each level has its own crop: with a shared one, the network learns to compare and not to judge.
            material.crops.of_source(source, self.distortions[kind], level, rng)
            for source, its_levels in zip(sources, levels.tolist(), strict=True)
            for level in its_levels
        ]
        block = {"images": images, "distortion": kind, "level": levels.ravel()}
        return block if self.sampling == "all" else block | {"pairs": _random_pairs(levels.ravel(), rng)}

    def _block_levels(self, rng: np.random.Generator) -> np.ndarray:
        """[sources, levels of each]. A few for each are dealt like cards, so that the block still spans them all."""
        if not self.levels_per_source:
            return np.tile(self.levels, (self.sources_per_block, 1))
        return np.resize(rng.permutation(self.levels), (self.sources_per_block, self.levels_per_source))

    def loss(self, forward: Forward, batch: Batch, keys: Array) -> dict[str, Array]:
        """L = 1/M * sum of max(0, margin - (f(i) - f(j))) over pairs where i has the milder level, for M images."""
        levels = batch["level"]
        kinds = jnp.broadcast_to(batch["distortion"][:, None], levels.shape)
        scores = self.score(forward(apply_pointwise(self.distortions, batch["images"], kinds, levels, keys)))
        if self.sampling == "all":
            total = pairwise_hinge(scores, -levels, self.margin)
        else:
            total = jax.vmap(self._sampled_hinge)(scores, -levels, batch["pairs"], batch["progress"])
        return {"loss": total / scores.shape[-1]}

    def _sampled_hinge(self, scores: Array, quality: Array, pairs: Array, progress: Array) -> Array:
        """One block's random pairs. Hard mining swaps more and more of them for the pairs with the largest loss."""
        terms = pairwise_hinge(_take(scores, pairs), quality[pairs], self.margin)
        if self.sampling == "random":
            return terms.sum()
        every_pair = np.transpose(np.triu_indices(len(scores), 1))
        every_term = pairwise_hinge(_take(scores, every_pair), quality[every_pair], self.margin)
        _, largest = jax.lax.top_k(jax.lax.stop_gradient(every_term), len(pairs))
        hardest = _take(every_term, largest)
        hard_count = jnp.floor(progress * self.mining_phases + 1e-4) * len(pairs) / self.mining_phases
        return jnp.where(jnp.arange(len(pairs)) < hard_count, hardest, terms).sum()

    def validate(self, predict: Predict, material: Material) -> dict[str, float]:
        """The share of pairs of levels that are put in order, from one crop each. Chance is 0.5."""
        scores = self._graded_scores(predict, material, material.held_out)
        milder, harsher = np.triu_indices(len(self.levels), 1)

        def accuracy(others: np.ndarray) -> np.ndarray:
            return (np.sign(scores[..., milder] - others[..., harsher]).mean(axis=(1, 2)) + 1) / 2

        within, shortfall = accuracy(scores), self.margin - (scores[..., milder] - scores[..., harsher])
        return {
            "ranking_accuracy": float(within.mean()),
            **{f"ranking_accuracy/{d.name}": float(share) for d, share in zip(self.distortions, within, strict=True)},
            "ranking_accuracy_across_sources": float(accuracy(np.roll(scores, 1, axis=1)).mean()),
            "validation_loss": float(np.maximum(shortfall, 0).mean()),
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
        scores = [predict(np.concatenate(list(map_ahead(partial(graded, d), blocks)))).score for d in self.distortions]
        return np.reshape(scores, (len(self.distortions), len(blocks), len(self.levels)))


def _take(values: Array, places: Array | np.ndarray) -> Array:
    """`values[places]`, whose gradient would be a scatter, and so differ from run to run on a GPU."""
    chosen = places[..., None] == jnp.broadcast_to(jnp.arange(len(values)), (*places.shape, len(values)))
    return jnp.where(chosen, jnp.broadcast_to(values, chosen.shape), 0).sum(axis=-1)


def _random_pairs(levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """[pairs, 2], with each image in one, as a Siamese batch has them. Pairs of equal levels are avoided."""
    for _ in range(100):
        pairs = rng.permutation(len(levels))[: len(levels) // 2 * 2].reshape(-1, 2)
        if np.diff(levels[pairs]).all():
            break
    return pairs


class Regression(Method, frozen=True, tag="rankiqa.regression"):
    """Stage 2. One random crop of each image inherits the image's score."""

    batch: Count = 30
    label_range: tuple[float, float] = (0.0, 100.0)  # the targets of the worst and the best score

    def __post_init__(self) -> None:
        check_label_range(self.label_range)

    def items_per_step(self) -> int:
        return self.batch

    def draw(self, material: Material, group: Example, rng: np.random.Generator) -> Batch:
        target = LabelScale(*self.label_range).score(material.quality([group])[0])
        return {"images": material.crops.of(group, rng), "target": target}

    def loss(self, forward: Forward, batch: Batch, keys: Array) -> dict[str, Array]:
        """Half the squared error."""
        return {"loss": (self.score(forward(batch["images"])) - batch["target"]) ** 2 / 2}

    def score_scale(self, predict: Predict, material: Material) -> LabelScale:
        return LabelScale(*self.label_range)


METHODS = (Ranking, Regression)
