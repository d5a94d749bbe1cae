"""Data that needs no download: the photographs that come with scikit-image, and distortions of them labelled by VSI."""

import io
import math
from dataclasses import dataclass, field
from importlib import resources
from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image

from jiqa.datasets.dataset import Dataset, Example
from jiqa.datasets.teacher import vsi_of_pair
from jiqa.distortions import RECIPES
from jiqa.images.loading import ImageFile, load_image, read_raster
from jiqa.images.policy import centre
from jiqa.support.parallel import map_ahead

_PHOTOGRAPHS = (
    *("astronaut.png", "chelsea.png", "coffee.png", "motorcycle_left.png", "rocket.jpg", "ihc.png"),
    *("camera.png", "coins.png", "brick.png", "grass.png", "gravel.png"),
)
_SIDE = 256


@dataclass(frozen=True)
class _Picture:
    name: str
    encoded: bytes = field(compare=False)

    @classmethod
    def of(cls, name: str, pixels: np.ndarray) -> "_Picture":
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "BMP")
        return cls(name, file.getvalue())

    def read_bytes(self) -> bytes:
        return self.encoded

    def __str__(self) -> str:
        return self.name


def photographs(name: str) -> Dataset:
    folder = Path(str(resources.files("skimage") / "data"))
    images: dict[str, ImageFile] = {file: folder / file for file in _PHOTOGRAPHS}
    # This data is defined by its values, and models are fitted to it, so that file's Adobe RGB profile is dropped.
    images["rocket.jpg"] = _Picture.of("rocket.jpg", read_raster(folder / "rocket.jpg").as_stored().as_learned())
    return Dataset(name, [Example(file, image, scene=file) for file, image in images.items()])


def labelled_by_vsi(name: str) -> Dataset:
    """Waterloo's 20 distortions of each photograph's middle. The label -10 log10(1 - VSI) spreads out mild ones."""

    def graded(source: Example) -> list[Example]:
        pristine, rng = centre(load_image(source.image), _SIDE), np.random.default_rng(_PHOTOGRAPHS.index(source.name))
        reference, examples = _Picture.of(source.name, pristine), []
        for distortion, level in product(RECIPES["waterloo"], range(1, 6)):
            pixels = distortion(pristine, rng, level)
            image = _Picture.of(f"{source.name}/{distortion.name}_{level}", pixels)
            label = round(-10 * math.log10(1 - vsi_of_pair(pixels, pristine)), 2)
            examples.append(Example(image.name, image, source.scene, label, reference, distortion.name))
        return examples

    return Dataset(name, [e for listed in map_ahead(graded, photographs(name).examples) for e in listed], True)
