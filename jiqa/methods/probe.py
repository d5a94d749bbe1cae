"""jiqa's own recipe: one ridge regression on a frozen network's features, from ratings and synthetic pairs at once."""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array
from tqdm import tqdm

from jiqa.data.dataset import Dataset
from jiqa.data.images import bulk, load_image
from jiqa.data.policy import CropPolicy
from jiqa.data.threads import map_ahead
from jiqa.distortions import RECIPES
from jiqa.distortions.recipes import check_recipe
from jiqa.errors import InputError
from jiqa.methods.damage import Damage, damaged, severities
from jiqa.methods.material import Features, Material
from jiqa.methods.method import FittedMethod
from jiqa.metrics import gmsd
from jiqa.models import Network
from jiqa.models.architecture import Architecture
from jiqa.models.network import OUTPUT_LAYER
from jiqa.records import Count, Fraction, Natural, NonNegative, Positive, Share

_MOST_IMAGES, _MOST_DISTORTED_IMAGES = 20_000, 400  # every row is held in memory
_LARGEST_FACTORED = 8000  # a Gram matrix's side; above it, iterating is lighter, and OpenBLAS crashes at 23,000
_KNEE = 0.1


class _Rows(NamedTuple):
    features: list[Any]
    targets: np.ndarray
    weight: float


class Probe(FittedMethod, frozen=True, tag="probe.ridge"):
    tiles: Count = 16
    overview: Share = 0.25
    penalty: Positive = 0.07  # for each feature, once they are standardised
    recipe: str = "waterloo_fine"
    best_share: Fraction = 0.2  # of the training images, which are distorted
    pairs: Natural = 10  # from each of those
    pair_weight: Positive = 0.1  # beside a rating's 1
    mirror_weight: NonNegative = 0.0  # likewise; above 0, each image's features are worked out twice

    def __post_init__(self) -> None:
        check_recipe(self.recipe)

    def network(self, architecture: Architecture, dtype: DTypeLike) -> Network:
        if (network := architecture.build()).is_fitted or architecture.name == "diqam":
            raise InputError(f"config.network.name: {architecture.name} has no features to fit a last layer to.")
        return network

    def policy(self, configured: CropPolicy) -> CropPolicy:
        return CropPolicy(self.tiles, "tiles", overview=self.overview)

    def score(self, outputs: Array) -> Array:
        return above_zero(outputs[..., 0])

    def check(self, training: Dataset) -> None:
        if len(training.examples) > _MOST_IMAGES:
            raise InputError(
                f"{training.name} has {len(training.examples):,} training images, and this fit takes {_MOST_IMAGES:,}. "
                f"Add --config.split.most_train={_MOST_IMAGES}."
            )

    def fit(self, material: Material, features: Features) -> tuple[dict[str, Any], dict[str, float]]:
        """Least squares on three kinds of row. An image's pooled features give its quality y, their change in a mirror
        gives 0, and the change in a tile's features under a distortion gives -y * severity."""
        quality, policy = material.quality(material.train), self.policy(CropPolicy())
        count = min(max(round(self.best_share * len(quality)), 1), _MOST_DISTORTED_IMAGES)
        best = set(np.argsort(-quality, kind="stable")[:count].tolist())

        def prepare(number: int) -> tuple[list[np.ndarray], list[tuple[np.ndarray, Damage]]]:
            views = policy.views(load_image(material.train[number].image), material.crops.side)
            return views, self._distorted(views[: -1 if self.overview else None]) if number in best else []

        rated, mirrorings, after, changes, own_quality, damages = [], [], [], [], [], []
        prepared = map_ahead(prepare, range(len(quality)), lambda number: bulk(material.train[number].image))
        for y, (views, cases) in zip(tqdm(quality, "Features", leave=False, disable=None), prepared, strict=True):
            seen, shares = features(views), policy.shares(len(views))
            rated.append(np.average(seen, axis=0, weights=shares))
            if self.mirror_weight:
                mirrored = features([view[:, ::-1] for view in views])
                mirrorings.append(np.average(mirrored - seen, axis=0, weights=shares))
            for row, (_, damage) in zip(features([crop for crop, _ in cases]) if cases else (), cases, strict=True):
                after.append(row)
                changes.append(row - seen[damage.tile])
                own_quality.append(y)
                damages.append(damage)
        differences = [
            _Rows(changes, -np.array(own_quality) * severities(damages), self.pair_weight),
            _Rows(mirrorings, np.zeros(len(mirrorings)), self.mirror_weight),
        ]
        layer, loss = self._solve(rated, quality, differences, spread=np.std(rated + after, axis=0))
        return {OUTPUT_LAYER: layer}, {"loss": loss, "pairs": len(changes)}

    def _distorted(self, tiles: Sequence[np.ndarray]) -> list[tuple[np.ndarray, Damage]]:
        """The same in every repeat, so that their features are worked out once."""
        rng, distortions = np.random.default_rng(zlib.crc32(tiles[0].tobytes())), RECIPES[self.recipe]
        cases = []
        for kind in np.resize(rng.permutation(len(distortions)), self.pairs).tolist():
            tile, level = int(rng.integers(len(tiles))), 1 + int(rng.integers(len(distortions[kind].strengths)))
            crop = damaged(tiles[tile], distortions[kind], level, rng)
            cases.append((crop, Damage(tile, (distortions[kind].name, level), float(gmsd(crop, tiles[tile])))))
        return cases

    def _solve(
        self, rated: list[Any], quality: np.ndarray, differences: list[_Rows], spread: np.ndarray
    ) -> tuple[dict[str, np.ndarray], float]:
        """The last layer, and its loss."""
        from sklearn.linear_model import Ridge  # slow to import, and not needed for scoring

        centre = np.asarray(np.mean(rated, axis=0, dtype=np.float64))
        spread = np.where(spread > 1e-6 * spread.max(), spread, np.inf)  # a constant feature gets no weight
        kinds = [_Rows(rated, quality - quality.mean(), 1.0), *differences]
        roots = np.concatenate([np.full(len(kind.targets), np.sqrt(kind.weight)) for kind in kinds])
        targets = roots * np.concatenate([kind.targets for kind in kinds])
        rows = np.array([row for kind in kinds for row in kind.features], np.float64)
        rows[: len(rated)] -= centre  # in place, since the rows can take gigabytes
        rows /= spread
        rows *= roots[:, None]
        solver = "cholesky" if min(rows.shape) <= _LARGEST_FACTORED else "sparse_cg"
        ridge = Ridge(self.penalty * len(centre), fit_intercept=False, copy_X=False, solver=solver, tol=1e-6)
        kernel = ridge.fit(rows, targets).coef_ / spread
        layer = {
            "kernel": kernel[:, None].astype(np.float32),
            "bias": np.array([quality.mean() - centre @ kernel], np.float32),
        }
        return layer, float(np.square(ridge.predict(rows) - targets).sum() / np.square(roots).sum())


def above_zero(quality: Array) -> Array:
    """Leaves all but the lowest values as they are, and bends those towards 0 with their order and a gradient kept."""
    return jnp.where(quality > _KNEE, quality, _KNEE**2 / (2 * _KNEE - jnp.minimum(quality, _KNEE)))


METHODS = (Probe,)
