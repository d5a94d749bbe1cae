"""Finds the images of one picture from their pixels: its recompressed, resized, blurred or noisy copies.

Two images match if the gradients of their thumbnails agree, both over the whole and in the region that agrees least.
Strong edges count little more than weak ones, so a shared outline, frame or ground is not enough. Images with
faint edges match if they are nearly equal everywhere. The constants were
chosen on damaged copies of CID22 and GB82, against framed pictures and 3,781 photographs of clothes.
"""

import hashlib
import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from PIL import Image
from threadpoolctl import threadpool_limits

from jiqa.datasets.dataset import Dataset, Example
from jiqa.images.loading import ImageFile

log = logging.getLogger(__name__)
_SIDE = 32
_STRONG_EDGE = 6.0  # grey levels from one pixel of a thumbnail to the next; steeper gradients level off
_FLAT_REGION = 0.1  # regions with less squared gradient than this agree with anything
_CANDIDATE = 0.6  # the correlation at which a pair is worth comparing
_MATCH = 0.83
_BLUR = 0.85  # in pixels of a thumbnail: what the sharper image gets, to meet a very blurred copy
_MATCH_AFTER_BLUR = 0.88
_CLOSE = 8.0  # grey levels, and at most a third of the picture's standard deviation
_ROUNDS = 12
_LEAF = 256


def thumbnail(pixels: np.ndarray) -> np.ndarray:
    """From `[height, width, 3]`, as bytes or as floats in 0-1, to the grey `[32, 32]` that copies are found by."""
    if pixels.dtype != np.uint8:
        pixels = np.rint(pixels.clip(0, 1) * 255).astype(np.uint8)
    grey = Image.fromarray(pixels).convert("L")
    return np.asarray(grey.resize((_SIDE, _SIDE), Image.Resampling.BILINEAR, reducing_gap=3))


def join_copies(dataset: Dataset, hashes: Mapping[ImageFile, str], thumbnails: Mapping[str, np.ndarray]) -> Dataset:
    """Make one scene of the scenes that show one picture, so that no split parts them.

    An image is known by its reference, if it has one. Without a thumbnail, it matches only identical pixels. Stated
    scenes take in the copies of their images, and are never joined to each other.
    """
    if dataset.has_stated_scenes:
        return dataset
    origins = [hashes.get(example.reference or example.image, example.name) for example in dataset.examples]
    first_copy = find_copies({origin: thumbnails[origin] for origin in origins if origin in thumbnails})
    pictures = [first_copy.get(origin, origin) for origin in origins]
    joined = _joined(dataset, pictures)
    if joined != dataset and dataset.is_pairs and 2 * max(_scene_sizes(joined).values()) > len(dataset.examples):
        # Pairs across pictures, and the copies of each, chain most images together. The pictures alone are the scenes.
        unlinked = [e if e.reference or e.scene in dataset.stated_scenes else _alone(e) for e in dataset.examples]
        joined = _joined(replace(dataset, examples=unlinked), pictures)
    if joined != dataset:
        counts = f"{len(dataset.examples):,} images are {len(_scene_sizes(joined)):,} scenes"
        log.info("%s: its %s, since their pixels show that some are copies of one picture.", dataset.name, counts)
    return joined


def _alone(example: Example) -> Example:
    return replace(example, scene=example.name)


def _scene_sizes(dataset: Dataset) -> Counter[str]:
    return Counter(example.scene for example in dataset.examples)


def _joined(dataset: Dataset, pictures: list[str]) -> Dataset:
    """Each joined scene takes the first of its names, and a stated one before any other."""
    stated = dataset.stated_scenes
    names = sorted(_scene_sizes(dataset), key=lambda scene: (scene not in stated, scene))
    numbers = {name: number for number, name in enumerate(names)}
    scenes_of: dict[str, list[int]] = defaultdict(list)
    for example, picture in zip(dataset.examples, pictures, strict=True):
        scenes_of[picture].append(numbers[example.scene])
    firsts = {picture: min(scenes) for picture, scenes in scenes_of.items()}
    links = [(firsts[picture], n) for picture, scenes in scenes_of.items() for n in scenes if names[n] not in stated]
    groups = _merged(np.arange(len(names)), *np.array(links, int).reshape(-1, 2).T)
    renamed = {name: names[group] for name, group in zip(names, groups, strict=True) if name not in stated}
    return replace(dataset, examples=[replace(e, scene=renamed.get(e.scene, e.scene)) for e in dataset.examples])


def find_copies(thumbnails: Mapping[str, np.ndarray]) -> dict[str, str]:
    """For each key, the first key of its picture. The order of the keys does not matter, and time is n log n.

    Each round sorts the images into small sets of like ones, in another way. Within its set, each image is compared
    with the most alike one that it has neither joined nor been compared with.
    """
    keys = sorted(thumbnails)
    if len(keys) < 2:
        return {key: key for key in keys}
    images = np.stack([thumbnails[key] for key in keys])
    batches = np.split(images, range(_LEAF, len(images), _LEAF))
    codes = np.concatenate([_codes(batch) for batch in batches])
    outlines = np.concatenate([_outlines(batch) for batch in batches])
    groups = np.arange(len(keys))
    compared = np.full((len(keys), _ROUNDS), -1)
    with threadpool_limits(1, "blas"):  # on a busy machine, its threads wait longer than these small products take
        for number in range(_ROUNDS):
            is_match = np.zeros(len(keys), bool)
            for leaf in _leaves(np.arange(len(keys)), outlines, f"{number} "):
                ours, theirs = _most_alike(leaf, codes, groups, compared[:, :number])
                if len(ours):
                    compared[ours, number] = theirs
                    is_match[ours] = _match(images[ours], images[theirs])
            groups = _merged(groups, np.flatnonzero(is_match), compared[is_match, number])
    return {key: keys[group] for key, group in zip(keys, groups, strict=True)}


def _merged(groups: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """`groups`, which gives each item the first item of its group, after joining these pairs of items."""
    from scipy import sparse  # slow to import

    links = sparse.coo_array((np.ones(len(ours)), (groups[ours], groups[theirs])), (len(groups), len(groups)))
    _, components = sparse.csgraph.connected_components(links, directed=False)
    _, firsts = np.unique(components, return_index=True)
    return np.asarray(firsts[components[groups]])


def _leaves(rows: np.ndarray, outlines: np.ndarray, path: str) -> Iterator[np.ndarray]:
    """The leaves of a random projection tree. Its directions are hashes, which no library's version can change."""
    if len(rows) <= _LEAF:
        yield rows
        return
    direction = np.frombuffer(hashlib.shake_128(path.encode()).digest(outlines.shape[1]), np.int8)
    order = np.argsort(outlines[rows] @ direction.astype(np.float32), kind="stable")
    for side, half in enumerate(np.array_split(rows[order], 2)):
        yield from _leaves(half, outlines, f"{path}{side}")


def _most_alike(
    leaf: np.ndarray, codes: np.ndarray, groups: np.ndarray, compared: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Those of the leaf's images that have a candidate in it, and the best candidate of each."""
    vectors = codes[leaf].astype(np.float32)
    products = vectors @ vectors.T
    norms = np.sqrt(products.diagonal().clip(1))
    correlations = products / norms[:, None] / norms
    correlations[groups[leaf, None] == groups[leaf]] = 0
    for earlier in compared[leaf].T:
        correlations[earlier[:, None] == leaf] = 0
    has_candidate = correlations.max(axis=1) > _CANDIDATE
    return leaf[has_candidate], leaf[correlations.argmax(axis=1)[has_candidate]]


def _match(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    from scipy import ndimage  # slow to import

    first, second = _edges(ours), _edges(theirs)
    matches = _agreement(first, second) >= _MATCH
    matches |= _are_close(ours.astype(np.float32), theirs.astype(np.float32))
    for sharp, other in ((ours, second), (theirs, first)):
        if (rest := ~matches).any():
            blurred = ndimage.gaussian_filter(sharp[rest].astype(np.float32), (0, _BLUR, _BLUR))
            matches[rest] = _agreement(_edges(blurred), other[rest]) >= _MATCH_AFTER_BLUR
    return matches


def _are_close(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Whether no block differs by much. Noise or ringing can swamp a smooth picture's edges, and hardly change it."""
    largest = np.sqrt(_shrunk((ours - theirs) ** 2).max(axis=(1, 2)))
    contrast = np.minimum(ours.std(axis=(1, 2)), theirs.std(axis=(1, 2)))
    return np.asarray(largest <= np.minimum(_CLOSE, contrast / 3))


def _agreement(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean of two correlations of edges: over the whole, and in the worst of 49 overlapping regions."""

    def regions(products: np.ndarray) -> np.ndarray:
        cells = _shrunk(products[:, 0] + products[:, 1])
        return np.asarray(cells[:, 1:, 1:] + cells[:, :-1, 1:] + cells[:, 1:, :-1] + cells[:, :-1, :-1]) / 4

    shared, ours, theirs = regions(first * second), regions(first**2), regions(second**2)
    worst = ((shared + _FLAT_REGION) / (np.sqrt(ours * theirs) + _FLAT_REGION)).min(axis=(1, 2))
    return np.asarray(worst + np.einsum("ni,ni->n", _unit(first), _unit(second))) / 2


def _edges(images: np.ndarray) -> np.ndarray:
    """`[n, 2, side, side]`: the gradients, with lengths below 1. The last row and column are 0."""
    grey = images.astype(np.float32)
    down, right = np.diff(grey, axis=1), np.diff(grey, axis=2)
    gradients = np.zeros((len(grey), 2, *grey.shape[1:]), np.float32)
    gradients[:, 0, :-1, :-1] = (down[:, :, 1:] + down[:, :, :-1]) / 2
    gradients[:, 1, :-1, :-1] = (right[:, 1:] + right[:, :-1]) / 2
    return np.asarray(gradients / (np.sqrt(gradients[:, :1] ** 2 + gradients[:, 1:] ** 2) + _STRONG_EDGE))


def _unit(maps: np.ndarray) -> np.ndarray:
    """Each image's maps as one vector of length 1, less their means."""
    vectors = (maps - maps.mean(axis=(2, 3), keepdims=True)).reshape(len(maps), -1)
    return np.asarray(vectors / np.sqrt(np.einsum("ni,ni->n", vectors, vectors) + 1e-9)[:, None])


def _shrunk(maps: np.ndarray) -> np.ndarray:
    """The means of blocks of 4x4."""
    rows = maps.reshape(len(maps), -1, 4, maps.shape[2]).sum(axis=2)
    return np.asarray((rows[:, :, 0::4] + rows[:, :, 1::4] + rows[:, :, 2::4] + rows[:, :, 3::4]) / 16)


def _codes(images: np.ndarray) -> np.ndarray:
    """The edges as small whole numbers, whose products every machine sums alike."""
    return np.rint(500 * _unit(_edges(images))).clip(-127, 127).astype(np.int8)


def _outlines(images: np.ndarray) -> np.ndarray:
    """The edges at a quarter of the size, as whole numbers. Damage hardly moves them, so copies share their leaves."""
    return np.rint(500 * _unit(_edges(_shrunk(images.astype(np.float32)))))
