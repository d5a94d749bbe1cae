"""What a metric is, and the operations that it is written with.

A metric is written once, against `Planes`, which has two forms. `jiqa.metrics.whole` traces it on whole images, for the
public functions and their gradients. `jiqa.metrics.tiled` works on the host and in tiles, and so compiles no program
for an image's size.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from jiqa.metrics.tiling import Moments
from jiqa.ops.colour import shaved
from jiqa.ops.filters import Border
from jiqa.ops.resizing import Kernel
from jiqa.ops.windows import local_moments


class Planes(ABC):
    """Arrays of one height and width, `[..., height, width]`. At first they are each image's bands, in 0-255."""

    each: Sequence[Any]

    @property
    def size(self) -> tuple[int, int]:
        height, width = self.each[0].shape[-2:]
        return height, width

    @property
    def bands(self) -> int:
        return int(self.each[0].shape[0])

    @abstractmethod
    def grey(self, rounded: bool) -> Self:
        """One plane for each image, as MATLAB's rgb2gray gives it. With `rounded`, 8-bit colour gives whole values."""

    @abstractmethod
    def colours(self) -> Self:
        """The bands of each image, laid out for the operations below."""

    @abstractmethod
    def by_band(self) -> list[Self]:
        """The same, in groups of equally many bands that are compared apart."""

    @abstractmethod
    def reduced(self, factor: int, border: Border) -> Self:
        """As `ops.filters.box_reduce`."""

    @abstractmethod
    def padded(self, width: int, border: Border) -> Self:
        """With so many more pixels on each side."""

    @abstractmethod
    def resized(self, size: tuple[int, int], kernel: Kernel, scale: float | None = None) -> Self:
        """As `ops.resizing.resize`."""

    @abstractmethod
    def stretched(self, size: tuple[int, int], stretch: Callable[..., Any], factor: int) -> Self:
        """Each plane resized bilinearly, passed to `stretch(plane, low, high)` with its extremes, and then reduced.

        `stretch` must be affine. The border is zero.
        """

    @abstractmethod
    def filtered(self, function: Callable[[Array], Array], window: int) -> Self:
        """`function` of each plane. It gives a value at each place where a square window fits."""

    @abstractmethod
    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """`function` of each array. It is compiled for their size, so resize them to a fixed one first."""

    @abstractmethod
    def stacked(self) -> Self:
        """As one array, with a first axis for the images."""

    @abstractmethod
    def __add__(self, other: Self) -> Self:
        """The arrays of both, which have been reduced alike."""

    @abstractmethod
    def mean_squared_difference(self) -> Any:
        """Of the two images, over all bands."""

    @abstractmethod
    def sums_by_sign(self, neighbours: Sequence[tuple[int, int]]) -> Any:
        """`ops.windows.sums_by_sign` of its one plane, and of that plane's product with each adjacent neighbour.

        The neighbours wrap around. The result is `[sums, 1 + neighbours]`.
        """

    @classmethod
    @abstractmethod
    def local_sums(cls, metric: "LocalMetric", levels: Sequence[Self]) -> list[Moments]:
        """The moments of the metric's local terms at each level."""


class Patch(NamedTuple):
    """What a metric's local terms are computed from: a whole level, or a tile that holds parts of several."""

    planes: Sequence[Array]
    level: int | Array  # its number, or in a tile each row's
    moments: Callable[[Array, Sequence[float]], tuple[Array, Array]] = local_moments  # the quickest form for it

    def at_level(self, level: int, there: Array, elsewhere: Array) -> Array:
        if isinstance(self.level, int):
            return there if self.level == level else elsewhere
        return jnp.where(self.level == level, there, elsewhere)


class Metric(ABC):
    """A frozen dataclass, whose fields are its options. Programs are compiled for each value of it."""

    name: ClassVar[str]
    smallest_side: ClassVar[int]
    takes_any_bands: ClassVar[bool] = False
    takes_tiles: ClassVar[bool] = True  # or else it is always traced whole
    uses_ffts: ClassVar[bool] = False

    @abstractmethod
    def measure(self, images: Planes) -> Any:
        """The value of one image, or of one pair."""

    def map(self, images: Planes) -> Array:
        """The local quality of a traced pair; higher is better."""
        raise NotImplementedError

    @property
    def map_margin(self) -> int:
        """The places on each side that its map lacks."""
        return 0

    def as_loss(self, value: Array) -> Array:
        """0 for equal images, and higher for worse. By default the value is a similarity."""
        return 1 - value


class LocalMetric(Metric):
    """A metric in three steps: prepare planes, sum local terms over them, and finish.

    Narrow planes are turned to fit a tile, so the terms must be the same across as down.
    """

    needs_variance: ClassVar[bool] = False  # of its terms, besides their mean

    @property
    def window_side(self) -> int:
        """The side of the square that a local term sees."""
        return 3

    @abstractmethod
    def prepare(self, images: Planes) -> list[Planes]:
        """The planes of each level, such as the scales of a pyramid."""

    @abstractmethod
    def local(self, patch: Patch) -> list[Array]:
        """Terms of `[..., rows, columns]`, at each place where the window fits."""

    def weight(self, patch: Patch) -> Array | None:
        """How much each of those places counts, unless all count alike."""
        return None

    def within(self, mask: Array) -> Array:
        """How far each of those places lies within a mask. By default it counts as the middle of its window does."""
        return jnp.asarray(shaved(mask, self.window_side // 2, has_bands=False))

    @abstractmethod
    def finish(self, levels: list[Moments]) -> Any:
        """The value, from each level's moments of `[terms]`. They are JAX's arrays, or NumPy's in float64."""

    def measure(self, images: Planes) -> Any:
        return self.finish(images.local_sums(self, self.prepare(images)))

    def first_terms(self, images: Planes) -> list[Array]:
        """The first local term at each level of traced images, which maps are made of."""
        return [self.local(Patch(level.each, number))[0] for number, level in enumerate(self.prepare(images))]
