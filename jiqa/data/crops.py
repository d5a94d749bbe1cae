"""Training crops, from decoded and distorted images that are kept in a cache of bounded size."""

import os
import threading
import zlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import cachetools
import jax
import numpy as np
import psutil
from tqdm import tqdm

from jiqa.data.dataset import Example
from jiqa.data.images import load_image
from jiqa.data.threads import map_ahead
from jiqa.distortions import Distortion

SOURCE_SIDE = 1024  # a larger source gives its centre: a codec would take seconds on each level of it


class Crops:
    """Cuts squares of one size. Safe to share among threads."""

    def __init__(self, side: int) -> None:
        self.side = side
        gigabytes = os.environ.get("JIQA_CACHE_GB")
        capacity = float(gigabytes) * 1e9 if gigabytes else psutil.virtual_memory().total / 4
        self._cache: cachetools.LRUCache[Hashable, Any] = cachetools.LRUCache(capacity, lambda image: image.nbytes)
        self._lock = threading.Lock()
        self._features: dict[Hashable, Any] = {}

    def of(self, example: Example, rng: np.random.Generator) -> np.ndarray:
        return self._cut(self._cached(example.image, lambda: load_image(example.image)), rng)

    def of_source(self, source: Example, distortion: Distortion, level: int, rng: np.random.Generator) -> np.ndarray:
        """A crop of the distorted source. A pointwise distortion is left out, for the caller to apply to the crop."""
        image = self._cached((source.image, "centre"), lambda: self._centre(load_image(source.image)))
        if level == 0 or distortion.kind == "pointwise":
            return self._cut(image, rng)
        # Seeded by what it makes, so that the result is the same whether or not the cache still held it.
        seed = [zlib.crc32(f"{source.name} {distortion.name}".encode(errors="replace")), level]
        key = (source.image, distortion, level)
        return self._cut(self._cached(key, lambda: distortion(image, np.random.default_rng(seed), level)), rng)

    def measure(self, examples: Sequence[Example], features: Callable[[np.ndarray], Any]) -> list[Any]:
        """The features of each whole image. They are small, and are kept for the next repeat."""
        missing = [example.image for example in examples if (example.image, features) not in self._features]
        for file, pixels in zip(
            tqdm(missing, "Features", leave=False, disable=None), map_ahead(load_image, missing), strict=True
        ):
            self._features[file, features] = jax.device_get(features(pixels))
        return [self._features[example.image, features] for example in examples]

    def _centre(self, image: np.ndarray) -> np.ndarray:
        side = max(SOURCE_SIDE, self.side)
        top, left = (max(size - side, 0) // 2 for size in image.shape[:2])
        return image[top : top + side, left : left + side].copy()

    def _cut(self, image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        top, left = (rng.integers(size - self.side + 1) for size in image.shape[:2])
        return image[top : top + self.side, left : left + self.side]

    def _cached(self, key: Hashable, make: Callable[[], np.ndarray]) -> np.ndarray:
        with self._lock:
            image = self._cache.get(key)
        if image is None:
            image = make()
            with self._lock:
                if image.nbytes <= self._cache.maxsize:
                    self._cache[key] = image
        return image
