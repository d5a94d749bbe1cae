"""A method: frozen settings, which are its config keys, and the parts that it makes from them."""

from typing import ClassVar, Literal, TypeAlias, TypeVar

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jiqa.datasets.dataset import Dataset
from jiqa.images.policy import CropPolicy
from jiqa.models import Network
from jiqa.models.architecture import Architecture, NetworkOptions
from jiqa.parts.objective import Metrics, Objective, setting
from jiqa.parts.sampler import Items, Labels, RandomCrops, Sampler
from jiqa.parts.stage_data import StageData
from jiqa.scoring.model import Model
from jiqa.scoring.readouts import FirstOutput, Readout
from jiqa.support.errors import InputError
from jiqa.support.records import Count, Record

LearnsFrom: TypeAlias = Literal["sources", "data", "either"]  # `either` takes sources where the config names any


class Learner(Record, frozen=True, tag_field="name"):
    """What methods and fitters share: what they need of the data and of the network."""

    after_training: ClassVar[tuple[str, ...]] = ()  # the fields that only `calibrated` reads
    takes_sheets: ClassVar[bool] = False  # as the photo networks do

    @property
    def learns_from(self) -> LearnsFrom:
        return "data"

    @property
    def compares_with_references(self) -> bool:
        """Whether its rated training images need references, even if its network does not."""
        return False

    @property
    def takes_pairs(self) -> bool:
        """Whether it can learn from a table of pairs."""
        return False

    def check(self, training: Dataset) -> None:
        """Refuse data that this cannot learn from, before any stage runs."""

    def network_options(self, architecture: Architecture) -> NetworkOptions:
        """Choose the attributes of the network, or refuse one that does not suit with an `InputError`.

        Args:
            architecture: The config's `network` section.

        Returns:
            Such as `{"outputs": 2}`.
        """
        return {}

    def network(self, architecture: Architecture, dtype: DTypeLike = jnp.float32) -> Network:
        return architecture.build(dtype, **self.network_options(architecture))

    def policy(self, configured: CropPolicy) -> CropPolicy:
        """The crops that its model scores an image by."""
        return configured


AnyLearner = TypeVar("AnyLearner", bound=Learner, covariant=True)


class Method(Learner, frozen=True):
    """A way to train in steps. Its fields are its config keys, and it makes a sampler and an objective.

    Examples:
        >>> class FourCrops(jiqa.parts.Method, frozen=True, tag="four_crops"):
        ...     batch: int = 8
        ...
        ...     def sampler(self, data):
        ...         items = jiqa.parts.Items(data.images(), data.quality)
        ...         return jiqa.parts.RandomCrops(data, items, self.batch, crops=4)
        >>> FourCrops().batch
        8
    """

    def sampler(self, data: StageData) -> Sampler:
        """Choose the crops. This is called for the training images, and again for the held-out ones.

        Args:
            data: The stage's images: `data.images()` numbers them, and `data.quality` has their ratings in 0-1.

        Returns:
            A sampler, such as `RandomCrops`.
        """
        raise NotImplementedError

    def objective(self, data: StageData) -> Objective:
        """Make the loss and the readout, with any settings that depend on the training labels.

        Args:
            data: The stage's images: `data.images()` numbers them, and `data.quality` has their ratings in 0-1.

        Returns:
            An `Objective`.
        """
        raise NotImplementedError

    def calibrated(self, model: Model, data: StageData) -> Model:
        """The model as it is saved, after any fit to the trained network."""
        return model


class RatedMethod(Method, frozen=True):
    """A method that trains on one random crop of each rated image. A subclass needs only `loss`.

    Attributes:
        batch: Images in a step.
        label_range: The targets for the worst and the best rating.

    Examples:
        >>> class Absolute(jiqa.parts.RatedMethod, frozen=True, tag="absolute"):
        ...     def loss(self, outputs, targets):
        ...         return jnp.abs(outputs[:, 0] - targets)
        >>> Absolute().loss(np.array([[40.0]]), np.array([50.0])).tolist()
        [10.0]
    """

    batch: Count = 30
    label_range: tuple[float, float] = (0.0, 100.0)

    def __post_init__(self) -> None:
        check_label_range(self.label_range)

    def loss(self, outputs: Array, targets: Array) -> Array:
        """The loss to minimise.

        Args:
            outputs: The network's outputs, `[images, outputs]`.
            targets: The ratings on the scale of `label_range`, `[images]`.

        Returns:
            `[images]`.
        """
        raise NotImplementedError

    def readout(self) -> Readout:
        """How a crop's outputs give its score; by default, it is the first output."""
        return FirstOutput()

    def sampler(self, data: StageData) -> Sampler:
        return RandomCrops(data, Items(data.images(), data.quality), self.batch)

    def objective(self, data: StageData) -> Objective:
        return _RatedObjective(self.readout(), self.label_range, self)


class _RatedObjective(Objective):
    method: RatedMethod = setting()

    def loss(self, outputs: Array, labels: Labels, keys: Array) -> Metrics:
        return {"loss": self.method.loss(outputs[:, 0], self.targets(labels))}


def require_network(architecture: Architecture, name: str) -> None:
    if architecture.name != name:
        raise InputError(f"config.network.name must be '{name}' for this method.")


def check_label_range(label_range: tuple[float, float]) -> None:
    if not label_range[0] < label_range[1]:
        raise ValueError("label_range must run from low to high")
