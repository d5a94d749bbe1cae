"""RankIQA (Liu, van de Weijer and Bagdanov, 2017): learn to rank synthetic distortions, then fit human scores."""

import math
from dataclasses import replace
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa.datasets.dataset import LabelScale
from jiqa.distortions import RECIPES, Distortion
from jiqa.distortions.recipes import check_recipe
from jiqa.losses import pairwise_hinge
from jiqa.parts.calibration import outputs_for, scale_of_extremes
from jiqa.parts.comparisons import BradleyTerry, ComparedPairs
from jiqa.parts.method import LearnsFrom, Method, RatedMethod
from jiqa.parts.objective import Metrics, Objective, setting
from jiqa.parts.sampler import Crops, Items, Labels, Plan, RandomCrops, Sampler
from jiqa.parts.stage_data import StageData
from jiqa.scoring.model import Model
from jiqa.scoring.readouts import FirstOutput
from jiqa.support.records import Count, Natural, Positive

_TRIES_AT_PAIRING = 100


class Ranking(Method, frozen=True, tag="rankiqa.ranking"):
    """Stage 1. A block holds the levels of one distortion, for each of a few sources."""

    recipe: str = "waterloo"
    blocks: Count = 4
    sources_per_block: Count = 2  # levels are compared across these too, which ties different content to one scale
    levels_per_source: Natural = 0  # 0 is all of them
    margin: Positive = 10.0
    sampling: Literal["all", "random", "hard"] = "all"  # the last two form only half as many pairs as there are images
    mining_phases: Count = 10
    divide_by: Literal["images", "pairs"] = "images"  # by pairs, every sampling takes steps of the same size
    held_out_blocks: Count = 50  # per distortion, for the logged accuracy

    def __post_init__(self) -> None:
        check_recipe(self.recipe)
        if self.sources_per_block * (self.levels_per_source or self.level_count) < 2:
            raise ValueError("a block needs two images: raise sources_per_block or levels_per_source")

    @property
    def learns_from(self) -> LearnsFrom:
        return "sources"

    @property
    def distortions(self) -> tuple[Distortion, ...]:
        return RECIPES[self.recipe]

    @property
    def level_count(self) -> int:
        """The number of levels, including the undistorted one."""
        return len(self.distortions[0].strengths) + 1

    def sampler(self, data: StageData) -> Sampler:
        return RankedBlocks(self, data)

    def objective(self, data: StageData) -> Objective:
        return Hinge(FirstOutput(), (0.0, 1.0), self)

    def calibrated(self, model: Model, data: StageData) -> Model:
        """100 is the mean of pristine training sources, and 0 that of their severest level."""
        sampler = self.sampler(data)
        scores = model.readout.score(outputs_for(model, sampler, sampler.fixed_plan().crops))
        best = float(scores[:, 0].mean())
        worst = float(scores[:, -1].mean())
        has_learnt = worst < best
        return replace(model, scale=LabelScale(worst if has_learnt else best - self.margin, best))


class RankedBlocks(Sampler):
    """Its items are the sources. Each pass through the recipe's distortions takes new ones."""

    def __init__(self, method: Ranking, data: StageData) -> None:
        self._method = method
        self._graded = data.graded_images(method.distortions)
        self.store = data.store
        self.size = (data.crop, data.crop)
        self.recipe = method.distortions
        self.images = np.unique(self._graded)
        self.item_count = len(data.examples)
        self.items_per_step = method.sources_per_block * math.ceil(method.blocks / len(self.recipe))

    def plan(self, items: np.ndarray, rng: np.random.Generator) -> Plan:
        method = self._method
        steps = len(items)
        passes = np.arange(method.blocks) // len(self.recipe)
        sources = items.reshape(steps, -1, method.sources_per_block)[:, passes]
        kinds = _dealt(len(self.recipe), (steps,), method.blocks, rng)
        levels = self._levels((steps, method.blocks), rng)
        sources = sources.repeat(levels.shape[-1] // method.sources_per_block, axis=-1)
        # Each level has its own crop: with a shared one, the network learns to compare and not to judge.
        plan = self._blocks(sources, kinds, levels, rng.random((*levels.shape, 2)))
        if method.sampling != "all":
            plan.labels["pairs"] = _random_pairs(levels, rng)
        return plan

    def fixed_plan(self) -> Plan:
        """For each distortion in turn, `held_out_blocks` blocks of all the levels of one source."""
        count = self._method.held_out_blocks
        kinds, blocks = np.divmod(np.arange(len(self.recipe) * count), count)
        sources = blocks * max(self.item_count // count, 1) % self.item_count
        levels = np.tile(np.arange(self._method.level_count), (len(blocks), 1))
        seeds = zip(kinds.tolist(), blocks.tolist(), strict=True)
        places = np.stack([np.random.default_rng(seed).random((levels.shape[1], 2)) for seed in seeds])
        return self._blocks(sources[:, None], kinds, levels, places)

    def _levels(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Source by source. A few for each are dealt like cards, so that the block still spans them all."""
        method = self._method
        if method.levels_per_source:
            return _dealt(method.level_count, shape, method.sources_per_block * method.levels_per_source, rng)
        return np.tile(np.arange(method.level_count), (*shape, method.sources_per_block))

    def _blocks(self, sources: np.ndarray, kinds: np.ndarray, levels: np.ndarray, places: np.ndarray) -> Plan:
        kinds = np.broadcast_to(kinds[..., None], levels.shape)
        images = self._graded[sources, kinds, levels]
        return Plan(Crops(images, self.corners(images, places), distortion=kinds, level=levels), {"level": levels})


def _dealt(cards: int, shape: tuple[int, ...], count: int, rng: np.random.Generator) -> np.ndarray:
    """[*shape, count]: for each entry, the numbers below `cards` in a random order, repeated as far as needed."""
    shuffled = rng.random((*shape, cards)).argsort(axis=-1)
    return shuffled[..., np.arange(count) % cards]


def _random_pairs(levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """[..., pairs, 2], with each image in one, as a Siamese batch has them. Pairs of equal levels are avoided."""
    images = levels.shape[-1]
    order = np.zeros((*levels.shape[:-1], images // 2 * 2), int)
    has_tie = np.ones(levels.shape[:-1], bool)
    for _ in range(_TRIES_AT_PAIRING):
        order[has_tie] = _dealt(images, (int(has_tie.sum()),), order.shape[-1], rng)
        paired_levels = np.take_along_axis(levels, order, axis=-1)
        has_tie = np.any(paired_levels[..., ::2] == paired_levels[..., 1::2], axis=-1)
        if not has_tie.any():
            break
    return order.reshape(*levels.shape[:-1], -1, 2)


class Hinge(Objective):
    method: Ranking = setting()

    def loss(self, outputs: Array, labels: Labels, keys: Array) -> Metrics:
        """L = 1/M * sum of max(0, margin - (f(i) - f(j))) over pairs where i has the milder level, for M images."""
        scores = self.readout.score(outputs)
        quality = -labels["level"]
        if self.method.sampling == "all":
            total = pairwise_hinge(scores, quality, self.method.margin)
        else:
            total = jax.vmap(self._sampled_hinge)(scores, quality, labels["pairs"], labels["progress"])
        return {"loss": total / self._divisor(labels)}

    def _divisor(self, labels: Labels) -> Array | int:
        levels = labels["level"]
        if self.method.divide_by == "images":
            return int(levels.shape[-1])
        if self.method.sampling != "all":
            return int(labels["pairs"].shape[-2])
        return jnp.maximum(jnp.sum(levels[:, :, None] < levels[:, None, :], axis=(1, 2)), 1)

    def _sampled_hinge(self, scores: Array, quality: Array, pairs: Array, progress: Array) -> Array:
        """One block's random pairs. Hard mining swaps more and more of them for the pairs with the largest loss."""
        method = self.method
        terms = pairwise_hinge(_take(scores, pairs), quality[pairs], method.margin)
        if method.sampling == "random":
            return terms.sum()
        every_pair = np.transpose(np.triu_indices(len(scores), 1))
        every_term = pairwise_hinge(_take(scores, every_pair), quality[every_pair], method.margin)
        _, largest = jax.lax.top_k(jax.lax.stop_gradient(every_term), len(pairs))
        hardest = _take(every_term, largest)
        hard_count = jnp.floor(progress * method.mining_phases + 1e-4) * len(pairs) / method.mining_phases
        return jnp.where(jnp.arange(len(pairs)) < hard_count, hardest, terms).sum()

    def validate(self, outputs: Array, labels: Labels, real: Array) -> Metrics:
        """The share of pairs of levels that are put in order, from one crop each. Chance is 0.5."""
        method = self.method
        scores = self.readout.score(outputs).reshape(len(method.distortions), -1, method.level_count)
        milder, harsher = np.triu_indices(method.level_count, 1)

        def accuracy(others: Array) -> Array:
            return (jnp.sign(scores[..., milder] - others[..., harsher]).mean(axis=(1, 2)) + 1) / 2

        within = accuracy(scores)
        shortfall = method.margin - (scores[..., milder] - scores[..., harsher])
        return {
            "ranking_accuracy": within.mean(),
            **{f"ranking_accuracy/{d.name}": share for d, share in zip(method.distortions, within, strict=True)},
            "ranking_accuracy_across_sources": accuracy(jnp.roll(scores, 1, axis=1)).mean(),
            "validation_loss": jnp.maximum(shortfall, 0).mean(),
        }


def _take(values: Array, places: Array | np.ndarray) -> Array:
    """`values[places]`, whose gradient would be a scatter, and so differ from run to run on a GPU."""
    chosen = places[..., None] == jnp.broadcast_to(jnp.arange(len(values)), (*places.shape, len(values)))
    return jnp.where(chosen, jnp.broadcast_to(values, chosen.shape), 0).sum(axis=-1)


class Regression(RatedMethod, frozen=True, tag="rankiqa.regression"):
    """Stage 2. One random crop of each image inherits the image's score, or its place in a pair."""

    @property
    def takes_pairs(self) -> bool:
        return True

    def loss(self, outputs: Array, targets: Array) -> Array:
        """Half the squared error."""
        return (outputs[:, 0] - targets) ** 2 / 2

    def sampler(self, data: StageData) -> Sampler:
        return ComparedPairs(data, math.ceil(self.batch / 2)) if data.pairs else super().sampler(data)

    def objective(self, data: StageData) -> Objective:
        return BradleyTerry(self.readout(), self.label_range) if data.pairs else super().objective(data)

    def calibrated(self, model: Model, data: StageData) -> Model:
        if not data.pairs:
            return model
        return replace(model, scale=scale_of_extremes(model, RandomCrops(data, Items(data.images(), data.quality), 1)))
