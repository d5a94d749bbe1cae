"""Training crops, from decoded and distorted images that are kept in a cache of bounded size."""

import zlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jiqa.data.cache import ImageCache, Picture
from jiqa.data.dataset import Example
from jiqa.data.images import ImageFile, bulk, load_image
from jiqa.data.picture_file import PictureFile
from jiqa.data.policy import resized
from jiqa.data.processes import in_a_worker
from jiqa.data.threads import map_ahead
from jiqa.distortions import Distortion
from jiqa.records import Size

_VALUES_WORTH_A_WORKER = 3 * 400**2
SOURCE_SIDE = 1024  # a larger source gives its centre: a codec would take seconds on each level of it


class Crops:
    """Cuts squares of one size. Safe to share among threads."""

    def __init__(self, side: int, shared_file: PictureFile | None = None) -> None:
        self.side = side
        self.cache = ImageCache(shared_file)
        self._features: dict[Hashable, Any] = {}

    def whole(self, file: ImageFile, size: Size = ()) -> Picture:
        return self.cache.get((file, size), lambda: resized(load_image(file), size))

    def whole_source(self, source: Example) -> Picture:
        side = max(SOURCE_SIDE, self.side)
        return self.cache.get((source.image, "centre"), lambda: centre(load_image(source.image), side))

    def whole_distorted(self, source: Example, distortion: Distortion, level: int) -> Picture:
        def distort() -> Any:
            # Seeded by what it makes, so that the result is the same whether or not the cache still held it.
            seed = [zlib.crc32(f"{source.name} {distortion.name}".encode(errors="replace")), level]
            arguments = self.whole_source(source)[:, :], np.random.default_rng(seed), level
            is_slow = distortion.kind == "host" and arguments[0].size >= _VALUES_WORTH_A_WORKER
            return in_a_worker(distortion, *arguments) if is_slow else distortion(*arguments)

        if level == 0:
            return self.whole_source(source)
        if distortion.kind == "pointwise":
            return distort()
        return self.cache.get((source.image, distortion.name, distortion.strengths, level), distort)

    def of(self, example: Example, rng: np.random.Generator) -> np.ndarray:
        return self.cut(self.whole(example.image), rng.random(2))

    def of_source(self, source: Example, distortion: Distortion, level: int, rng: np.random.Generator) -> np.ndarray:
        """A crop of the distorted source. A pointwise distortion is left out, for the caller to apply to the crop."""
        level = 0 if distortion.kind == "pointwise" else level
        return self.cut(self.whole_distorted(source, distortion, level), rng.random(2))

    def cut(self, image: Picture, place: np.ndarray) -> np.ndarray:
        """The crop at two fractions, from 0 to below 1, of the rows and columns that it can start at."""
        top, left = (int(share * (size - self.side + 1)) for share, size in zip(place, image.shape, strict=False))
        return image[top : top + self.side, left : left + self.side]

    def cut_all(self, image: Picture, places: np.ndarray) -> np.ndarray:
        return np.stack([self.cut(image, place) for place in places])

    def measure(self, examples: Sequence[Example], features: Callable[[np.ndarray], Any]) -> list[Any]:
        """The features of each whole image. They are small, and are kept for the next repeat."""
        missing = [example.image for example in examples if (example.image, features) not in self._features]
        for file, pixels in zip(
            tqdm(missing, "Features", leave=False, disable=None), map_ahead(load_image, missing, bulk), strict=True
        ):
            self._features[file, features] = jax.device_get(features(pixels))
        return [self._features[example.image, features] for example in examples]


def centre(image: np.ndarray, side: int) -> np.ndarray:
    """The middle of `image`, at most `side` each way, as a copy that lets the rest go."""
    top, left = (max(size - side, 0) // 2 for size in image.shape[:2])
    return image[top : top + side, left : left + side].copy()
