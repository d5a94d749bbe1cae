"""Images, tables and models that the tests make for themselves."""

import io

import jax
import numpy as np
import skimage.data
from PIL import Image

from jiqa.data.dataset import LabelScale, TrainingData
from jiqa.data.policy import CropPolicy
from jiqa.engine.feed import draw_batch
from jiqa.methods.rankiqa import Regression
from jiqa.models.architecture import Architecture
from jiqa.scoring.saved_model import Description, SavedModel, save_model


def photo(height=64, width=80, number=0):
    top, left = 40 * (number // 8), 40 * (number % 8)
    return skimage.data.astronaut()[top : top + height, left : left + width]


def encoded(pixels, codec="PNG", **options):
    file = io.BytesIO()
    (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(file, codec, **options)
    return file.getvalue()


def assert_close(ours, expected):
    """Each part, as one vector, to 1e-4 of its norm."""
    for trees in zip(ours, expected, strict=True):
        part, wanted = (np.concatenate([[], *map(np.ravel, jax.tree.leaves(jax.device_get(tree)))]) for tree in trees)
        assert np.linalg.norm(part - wanted) <= 1e-4 * np.linalg.norm(wanted)


def whole_batch(method, material):
    items, rng = method.items(material)[: method.items_per_step()], np.random.default_rng(0)
    return draw_batch(method, material, items, rng, range(len(method.groups(items, rng))))


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def write_noisy_ratings(folder):
    """Ten scenes at four levels of noise, with DMOS that follow the level."""
    rng, rows, files = np.random.default_rng(0), ["image,reference,dmos,distortion"], {}
    for scene in range(10):
        files[f"refs/{scene}.png"] = encoded(reference := photo(number=scene))
        for level in range(4):
            noisy = (reference + rng.normal(0, 2 + 15 * level, reference.shape)).clip(0, 255).astype(np.uint8)
            files[f"images/{scene}_{level}.png"] = encoded(noisy)
            rows.append(f"images/{scene}_{level}.png,refs/{scene}.png,{20 * level + scene / 4},noise")
    return write_files(folder, {**files, "ratings.csv": "\n".join(rows)}) / "ratings.csv"


def write_model(folder, best=1.0):
    architecture = Architecture("shallow", "random", 48)
    variables = jax.jit(architecture.build().init)(jax.random.key(0), photo(48, 48))
    description = Description(
        Regression(), architecture, CropPolicy(4, best=best), LabelScale(-5.0, 5.0), TrainingData()
    )
    save_model(SavedModel(description, variables), folder)
    return folder
