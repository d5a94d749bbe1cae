import os

import numpy as np
import pytest

from jiqa.support import cache


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def test_a_value_is_computed_once_for_each_namespace_and_key():
    value = np.random.default_rng(0).normal(size=(3, 5)).astype(np.float32)
    cache.cached("a-1", ["key", 1], lambda: value)
    np.testing.assert_array_equal(cache.cached("a-1", ["key", 1], pytest.fail), value, strict=True)
    assert cache.cached("a-1", ["key", 2], lambda: [0.1]).tolist() == [0.1]
    assert cache.cached("a-2", ["key", 1], lambda: b"text").item() == b"text"


def test_an_entry_with_any_byte_changed_gives_the_right_value(tmp_path):
    cache.cached("a-1", "key", lambda: [0.25])
    [entry] = tmp_path.rglob("*.npz")
    whole = entry.read_bytes()
    for place in range(len(whole)):
        entry.write_bytes(whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :])
        found = cache.lookup("a-1", "key")
        assert found is None or found.tolist() == [0.25]


def test_the_least_recently_used_entries_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 200_000)
    for number in range(60):
        cache.cached("a-1", number, lambda: np.zeros(10_000, np.uint8))
        entries = list(tmp_path.rglob("*.npz"))
        assert sum(entry.stat().st_size for entry in entries) <= 200_000
        for entry in entries:  # a second passes
            os.utime(entry, (0, entry.stat().st_mtime - 1))
        assert cache.lookup("a-1", 0) is not None
    kept = [number for number in range(1, 60) if cache.lookup("a-1", number) is not None]
    assert len(kept) >= 15
    assert kept == list(range(60 - len(kept), 60))
