"""A distortion and its levels.

Each operation is written once, for NumPy and for JAX. NumPy serves the input pipeline, where images come in every size
and JAX would compile for each.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa import ops
from jiqa.support.errors import InputError

Pixels: TypeAlias = Any  # float32 [height, width, 3] in 0-255, of NumPy or of JAX
Randomness: TypeAlias = np.random.Generator | jax.Array
Operation: TypeAlias = Callable[[Pixels, Randomness, Any], Pixels]


@dataclass(frozen=True)
class Distortion:
    """One kind of damage at several strengths, from mild to severe.

    Attributes:
        name: Its name in tables and configs.
        operation: A function of float32 pixels in 0-255, a source of randomness, and a strength.
        strengths: One for each level, from level 1.
        kind: "pointwise" and "spatial" ones are pure JAX functions; "host" ones need a codec or the like. Only
            "pointwise" ones give the same result on a crop as on the whole image.

    Examples:
        >>> blur, noise, jpeg, jpeg2000 = jiqa.distortions.RECIPES["waterloo"]
        >>> jpeg.strengths
        (43, 12, 7, 4, 0)
        >>> jpeg(skimage.data.chelsea(), np.random.default_rng(0), level=2).shape
        (300, 451, 3)
    """

    name: str
    operation: Operation
    strengths: tuple[Any, ...]
    kind: Literal["pointwise", "spatial", "host"]

    def __call__(self, image: Any, key: Randomness, level: int | jax.Array) -> Any:
        """Distort one image.

        Args:
            image: uint8 `[height, width, 3]`.
            key: A JAX key, to run in JAX; or a `numpy.random.Generator`, to run in NumPy.
            level: From 1 for the mildest. Level 0 leaves the image as it is.

        Returns:
            uint8 `[height, width, 3]`.
        """
        if image.dtype != np.uint8 or image.ndim != 3 or image.shape[-1] != 3:
            raise InputError(f"{self.name} takes one uint8 image [height, width, 3]; got {image.dtype} {image.shape}.")
        if not isinstance(level, jax.core.Tracer) and not 0 <= level <= len(self.strengths):
            raise InputError(f"{self.name} has levels 0 to {len(self.strengths)}; got {level}.")
        if self.kind == "host" and not isinstance(key, np.random.Generator):
            key = np.random.default_rng(np.asarray(jax.random.bits(key, (4,))))
        if isinstance(key, np.random.Generator):
            image = np.asarray(image)
            return self._at_strength(self.strengths[level - 1], image, key) if level else image
        image = jnp.asarray(image)
        if self.kind == "pointwise":
            return jnp.where(level > 0, self._at_strength(jnp.array(self.strengths)[level - 1], image, key), image)
        graded = [partial(self._at_strength, strength) for strength in self.strengths]
        return jax.lax.switch(level, [lambda image, _: image, *graded], image, key)

    def _at_strength(self, strength: Any, image: Any, key: Randomness) -> Any:
        return to_whole_values(self.operation(image.astype(np.float32), key, strength)).astype(np.uint8)


def to_whole_values(pixels: Pixels) -> Pixels:
    return pixels.round().clip(0, 255)


def array_module(pixels: Pixels) -> Any:
    return np if isinstance(pixels, np.ndarray) else jnp


def apply_pointwise(
    distortions: Sequence[Distortion], images: Array, kinds: Array, levels: Array, keys: Array
) -> Array:
    """Distort those of `images` [n, h, w, 3] whose distortion is pointwise; the host has done the others.

    `kinds`, `levels` and `keys` have an entry for each image. A kind is an index into `distortions`.
    """
    pointwise = [distortion for distortion in distortions if distortion.kind == "pointwise"]
    branches = jnp.array([pointwise.index(d) + 1 if d in pointwise else 0 for d in distortions])[kinds]
    operations = [lambda image, *_: image, *(distortion.__call__ for distortion in pointwise)]

    def distort(branch: Array, image: Array, key: Array, level: Array) -> Array:
        return jax.lax.switch(branch, operations, image, key, level)

    return ops.map_branching(distort, branches, images, keys, levels)
