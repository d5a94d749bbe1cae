import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from jiqa.data import cache
from jiqa.data.cache import ImageCache
from jiqa.data.picture_file import PictureFile
from tests.samples import photo


@pytest.fixture(autouse=True)
def _own_folder_and_nothing_in_memory(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "_IN_MEMORY", 0)


def test_the_processes_of_a_run_keep_each_image_once_and_leave_no_file(tmp_path):
    """Each opening has its own lock, as it would in another process."""
    files = [PictureFile("a-run") for _ in range(4)]
    for file in files:
        file.hide()
    assert not list(tmp_path.glob("jiqa/*"))
    caches, images = [ImageCache(file) for file in files], [photo(20 + n, 30, n) for n in range(24)]

    def fill(seed):
        for number in np.random.default_rng(seed).permutation(len(images)).tolist():
            caches[seed].get((number,), images[number].copy)

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(fill, range(3)))
    for number, image in enumerate(images):  # the last has made none of them
        np.testing.assert_array_equal(caches[3].get((number,), None)[3:9, 2:], image[3:9, 2:])
    assert caches[3].bytes_on_disk == sum(image.nbytes for image in images)


def test_runs_together_leave_half_of_the_free_disk(monkeypatch):
    files, image = [], photo(10, 10)

    def usage(_):
        return SimpleNamespace(free=20 * image.nbytes - sum(file.pixel_bytes for file in files))

    monkeypatch.setattr(shutil, "disk_usage", usage)
    files += [PictureFile(), PictureFile()]
    kept = [file.add(str(number), image, np.inf) for number in range(10) for file in files]
    assert [picture is not None for picture in kept] == [True] * 10 + [False] * 10


def test_a_record_that_a_full_disk_cut_short_harms_no_other(monkeypatch):
    first, second = PictureFile("a-run"), PictureFile("a-run")

    def half(record):
        PictureFile._write(first, record[: len(record) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(first, "_write", half)
    with pytest.raises(OSError, match="No space"):
        first.add("large", photo(60, 60), np.inf)
    second.add("small", photo(8, 8), np.inf)
    assert first.find("large") is None
    np.testing.assert_array_equal(first.find("small")[:, :], photo(8, 8))


def test_it_needs_no_call_that_windows_lacks(monkeypatch):
    for name in ("pread", "preadv", "pwrite"):
        monkeypatch.delattr(os, name, raising=False)
    file = PictureFile()
    for number in range(3):
        np.testing.assert_array_equal(
            file.add(str(number), photo(number=number), np.inf)[5:, :], photo(number=number)[5:]
        )
    np.testing.assert_array_equal(file.find("0")[:, :], photo())
