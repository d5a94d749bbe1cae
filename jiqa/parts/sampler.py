"""Samplers say which crops a step takes, and never touch a pixel. The engine cuts them, on the device or the host."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jiqa.datasets.store import ImageStore
from jiqa.distortions import Distortion
from jiqa.parts.stage_data import StageData
from jiqa.support.records import Size

Labels: TypeAlias = dict[str, Any]  # arrays with a row for each group


class Crops(NamedTuple):
    """Arrays with an entry for each crop."""

    image: np.ndarray  # its number in the store
    corner: np.ndarray  # top and left, on a last axis
    reference: np.ndarray | None = None  # the image that is cut at the same place
    distortion: np.ndarray | None = None  # its index in the sampler's recipe; a pointwise one is applied to the crop
    level: np.ndarray | None = None


class Plan(NamedTuple):
    """Groups of crops, such as a ranked block, a pair, or an image's patches. A loss has a value for each group."""

    crops: Crops  # [..., groups, crops]
    labels: Labels  # [..., groups]


class Sampler(ABC):
    """Goes through its items, in a new order each epoch. The engine chooses that order.

    Attributes:
        size: The crops' height and width.
        images: The numbers of all the images that its plans can name.
        item_count: The length of an epoch.
        recipe: The distortions that `Crops.distortion` refers to.
    """

    store: ImageStore
    size: Size
    images: np.ndarray
    item_count: int
    items_per_step: int
    recipe: Sequence[Distortion] = ()

    @abstractmethod
    def plan(self, items: np.ndarray, rng: np.random.Generator) -> Plan:
        """From `[steps, items_per_step]` of indices, arrays that start with `[steps, groups]`."""

    @abstractmethod
    def fixed_plan(self) -> Plan:
        """The crops that validation looks at, the same at every call. The arrays start with `[groups]`."""

    def corners(self, images: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Where crops start, from two fractions each, from 0 to below 1, of the rows and columns that they can."""
        return (places * (self.store.sizes[images] - self.size + 1)).astype(np.int32)


class Items(NamedTuple):
    """Images of known quality. Each field is an array with an entry for each image.

    Attributes:
        image: Its number, from `data.images()`.
        quality: Its rating, in 0-1.
        reference: The number of its original, which is cropped at the same place.
        distortion: For a synthetic distortion, its index in the sampler's recipe.
        level: The level of that distortion.

    Examples:
        >>> jiqa.parts.Items(image=np.arange(2), quality=np.array([0.2, 0.9])).reference is None
        True
    """

    image: np.ndarray
    quality: np.ndarray
    reference: np.ndarray | None = None
    distortion: np.ndarray | None = None
    level: np.ndarray | None = None


class RandomCrops(Sampler):
    """A sampler whose groups are random crops of one image. Their label is that image's "quality".

    Args:
        data: What `Method.sampler` is given.
        items: The images to draw from.
        batch: Images in a step.
        crops: Crops of each image in training.
        fixed_crops: Crops of each image in validation, at fixed places.
        size: The crops' height and width; by default, the network's crop.

    Examples:
        >>> class TwoCrops(jiqa.parts.RatedMethod, frozen=True):
        ...     def sampler(self, data):
        ...         items = jiqa.parts.Items(data.images(), data.quality)
        ...         return jiqa.parts.RandomCrops(data, items, self.batch, fixed_crops=2)
    """

    def __init__(
        self, data: StageData, items: Items, batch: int, *, crops: int = 1, fixed_crops: int = 4, size: Size = ()
    ) -> None:
        self.store = data.store
        self.size = size or (data.crop, data.crop)
        self.images = np.union1d(items.image, items.image if items.reference is None else items.reference)
        self.item_count = len(items.image)
        self.items_per_step = batch
        self.items = items
        self._crops = crops
        self._fixed_crops = fixed_crops

    def plan(self, items: np.ndarray, rng: np.random.Generator) -> Plan:
        return self.plan_at(items, rng.random((*items.shape, self._crops, 2)))

    def fixed_plan(self) -> Plan:
        items = np.arange(len(self.items.image))
        places = [np.random.default_rng(item).random((self._fixed_crops, 2)) for item in items.tolist()]
        return self.plan_at(items, np.stack(places))

    def plan_at(self, items: np.ndarray, places: np.ndarray) -> Plan:
        """Crops of these items `[...]`, at these places `[..., crops, 2]`."""
        chosen = jax.tree.map(lambda values: values[items][..., None], self.items)
        corners = self.corners(chosen.image, places)
        each = jax.tree.map(lambda values: np.broadcast_to(values, places.shape[:-1]), chosen)
        crops = Crops(each.image, corners, each.reference, each.distortion, each.level)
        return Plan(crops, {"quality": self.items.quality[items]})


def merged_groups(plan: Plan, members: int) -> Plan:
    """From `[steps, items]` of single crops, groups of so many items each."""

    def grouped(values: np.ndarray, later_axes: int) -> np.ndarray:
        return values.reshape(len(values), -1, members, *values.shape[later_axes:])

    crops = jax.tree.map(lambda values: grouped(values, 3), plan.crops)
    return Plan(crops, {name: grouped(values, 2) for name, values in plan.labels.items()})
