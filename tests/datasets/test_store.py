"""Decoded images: on disk, in memory and on the device."""

import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.harness.presets import first_batch, stage_data
from jiqa import InputError
from jiqa.datasets import store
from jiqa.datasets.atlas import Atlas, cut_from_atlas
from jiqa.datasets.pixel_file import PixelFile
from jiqa.methods.rankiqa import Ranking
from tests.samples import encoded, photo, write_sources


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def read(file, name, like):
    offset = file.find(name)
    return None if offset is None else file.content()[offset:][: like.size].reshape(like.shape)


def ranked_images(sources):
    return first_batch(Ranking().sampler(stage_data(sources, 32))).inputs.images


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    images = [photo(50 + 7 * (n % 5), 50 + 11 * (n % 4), n) for n in range(13)]
    data = stage_data(write_sources(tmp_path_factory.mktemp("mixed"), images), 8)
    return images, data.store, data.images()


@given(st.integers(0, 10**6), st.sampled_from([(1, 1), (50, 50), (33, 43)]))
@settings(max_examples=15)
def test_the_host_and_the_device_cut_what_slicing_does(mixed, seed, size):
    images, kept, numbers = mixed
    rng = np.random.default_rng(seed)
    rows = rng.integers(len(images), size=9)
    corners = np.array([rng.integers(np.subtract(images[row].shape[:2], size) + 1) for row in rows], np.int32)
    expected = [images[r][y : y + size[0], x : x + size[1]] for r, (y, x) in zip(rows, corners, strict=True)]
    np.testing.assert_array_equal(kept.cut(numbers[rows], corners, size), expected)
    for atlas in (Atlas(kept, numbers), Atlas(kept, numbers, tiled=True)):
        cut = jax.jit(cut_from_atlas, static_argnums=2)
        np.testing.assert_array_equal(cut(atlas.pixels(), atlas.locate(numbers[rows], corners), size), expected)
        assert np.prod(atlas.shape) < 2 * sum(image.size for image in images)


@pytest.mark.parametrize("disk", ["bounded", "full", "read-only", "none at all"])
def test_a_lack_of_room_changes_no_batch(disk, tmp_path, monkeypatch):
    sources = write_sources(tmp_path, [photo(60, 60, n) for n in range(2)])
    expected = ranked_images(sources)
    limit = {"bounded": 5.5 * 60 * 60 * 3, "none at all": 0}.get(disk, 1e9)

    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setenv("JIQA_CACHE_GB", str(limit / 1e9))
    monkeypatch.setenv("XDG_CACHE_HOME", str(sources[0].image if disk == "read-only" else tmp_path / "other"))
    if disk == "full":
        monkeypatch.setattr(PixelFile, "_write", no_space)
    np.testing.assert_array_equal(ranked_images(sources), expected)
    assert sum(file.stat().st_size for file in tmp_path.glob("other/**/*.pixels")) <= limit


def test_the_next_run_decodes_nothing_but_what_was_damaged(tmp_path, monkeypatch):
    sources = write_sources(tmp_path, [photo(60, 60, n) for n in range(2)])
    expected = ranked_images(sources)
    made, make = [], store.ImageStore._make
    monkeypatch.setattr(store.ImageStore, "_make", lambda *given: made.append(1) or make(*given))
    np.testing.assert_array_equal(ranked_images(sources), expected)
    assert not made

    [file] = tmp_path.rglob("*.pixels")
    content = file.read_bytes()
    file.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    for _ in range(2):
        np.testing.assert_array_equal(ranked_images(sources), expected)
        assert made == [1]
    file.write_bytes(bytes(40) + content[40:])
    np.testing.assert_array_equal(ranked_images(sources), expected)


def test_a_file_that_changes_during_a_run_is_not_kept_under_its_old_content(tmp_path):
    data = stage_data(sources := write_sources(tmp_path, [photo()]), 32)
    sources[0].image.write_bytes(encoded(photo(number=1)))
    with pytest.raises(InputError, match=r"0\.png has changed since this run began"):
        data.store.pixels(data.images()[0])


def test_processes_fill_one_file_together():
    """Each opening has its own lock, as it would in another process."""
    files = [PixelFile("shared", np.inf) for _ in range(4)]
    images = [photo(20 + n, 30, n) for n in range(24)]

    def fill(which):
        for number in range(which, len(images), 3):
            files[which].add(str(number), images[number])

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(fill, range(3)))
    for number, image in enumerate(images):  # the last has made none of them
        np.testing.assert_array_equal(read(files[3], str(number), image), image)


def test_the_files_leave_half_of_the_disk_and_the_least_used_goes_first(tmp_path, monkeypatch):
    image = photo(40, 40)

    def usage(_):
        return SimpleNamespace(free=9 * image.nbytes - sum(file.stat().st_size for file in tmp_path.rglob("*.pixels")))

    def names():
        return sorted(file.name[0] for file in tmp_path.rglob("*.pixels"))

    monkeypatch.setattr(shutil, "disk_usage", usage)
    for age, name in ((40, "x"), (2, "a"), (1, "b")):
        (file := PixelFile(name, np.inf)).add("only", image)
        os.utime(file._path, (0, file._path.stat().st_mtime - age * 24 * 3600))
    assert names() == ["a", "b"]
    file = PixelFile("c", np.inf)
    outcomes = [(file.add(str(number), image) is not None, names()) for number in range(5)]
    assert outcomes[1:] == [(True, list("abc")), (True, list("bc")), (True, ["c"]), (False, ["c"])]


def test_a_record_that_a_full_disk_cut_short_harms_no_other(monkeypatch):
    first, second = PixelFile("shared", np.inf), PixelFile("shared", np.inf)

    def half(record):
        PixelFile._write(first, record[: len(record) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(first, "_write", half)
    with pytest.raises(OSError, match="No space"):
        first.add("large", photo(60, 60))
    second.add("small", photo(8, 8))
    assert first.find("large") is None
    np.testing.assert_array_equal(read(first, "small", photo(8, 8)), photo(8, 8))
