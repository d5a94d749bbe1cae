"""Images, tables and models that the tests make for themselves."""

import io
import zlib

import jax
import numpy as np
import skimage.data
from PIL import Image

from jiqa.datasets.dataset import Example, LabelScale
from jiqa.datasets.store import ImageStore
from jiqa.images.policy import CropPolicy
from jiqa.methods.rankiqa import Regression
from jiqa.models.architecture import Architecture
from jiqa.models.variables import starting_variables
from jiqa.parts.method import Method
from jiqa.parts.stage_data import StageData
from jiqa.scoring.model import Model
from jiqa.scoring.saved_model import save_model


def photo(height=64, width=80, number=0):
    top, left = 40 * (number // 8), 40 * (number % 8)
    return skimage.data.astronaut()[top : top + height, left : left + width]


def encoded(pixels, codec="PNG", **options):
    file = io.BytesIO()
    (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(file, codec, **options)
    return file.getvalue()


def with_chunks(png, chunks):
    """A PNG with more chunks after its header."""
    added = [len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4) for kind, data in chunks.items()]
    return b"".join([png[:33], *added, png[33:]])


def assert_close(ours, expected):
    """Each part, as one vector, to 1e-4 of its norm."""
    for trees in zip(ours, expected, strict=True):
        part, wanted = (np.concatenate([[], *map(np.ravel, jax.tree.leaves(jax.device_get(tree)))]) for tree in trees)
        assert np.linalg.norm(part - wanted) <= 1e-4 * np.linalg.norm(wanted)


def rated(scores, scenes=None, size=(32, 32)):
    """Images that have no pixels, with scores from 0 to 100."""
    examples = [Example(str(n), str(n), scenes[n] if scenes else str(n), score) for n, score in enumerate(scores)]
    names = [example.name for example in examples]
    store = ImageStore({name: name for name in names}, dict.fromkeys(names, size))
    return StageData(examples, store, 32, LabelScale(0.0, 100.0))


def write_sources(folder, images):
    write_files(folder, {f"{number}.png": encoded(image) for number, image in enumerate(images)})
    return [Example(name := f"{number}.png", folder / name, name) for number in range(len(images))]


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


def random_model(method, name, crop, policy, seed=1):
    architecture = Architecture(name, "random", crop)
    variables = starting_variables(method.network(architecture), crop, jax.random.key(seed), {}, ())
    readout = method.objective(rated(range(101))).readout if isinstance(method, Method) else method.readout()
    return Model(architecture, variables, readout, policy, LabelScale(-5.0, 5.0), method.network_options(architecture))


def write_model(folder, best=1.0):
    save_model(random_model(Regression(), "shallow", 48, CropPolicy(4, best=best), seed=0), folder)
    return folder


def brief_config(**stage):
    """A few steps of the smallest network."""
    method = {"name": "rankiqa.regression", "batch": 8, "label_range": (-1, 1)}
    stage = {"method": method, "steps": 30, "optimizer": {"name": "adam", "rate": 1e-3}, **stage}
    network = {"name": "shallow", "weights": "random", "crop": 43}
    return {"network": network, "policy": {"crops": 4}, "parallel_repeats": 1, "stages": ["train"], "train": stage}
