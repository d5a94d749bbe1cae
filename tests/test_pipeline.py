import errno

import numpy as np
import pytest

from jiqa.data import cache, crops
from jiqa.data.crops import Crops
from jiqa.data.dataset import Example
from jiqa.data.picture_file import PictureFile
from jiqa.data.pipeline import batches
from jiqa.engine.feed import draw_batch
from jiqa.methods.material import Judged, Material
from jiqa.methods.rankiqa import Ranking
from tests.samples import encoded, photo, whole_batch, write_files


def sources(folder, count=2):
    names = [f"{number}.png" for number in range(count)]
    write_files(folder, {name: encoded(photo(120, 120, number)) for number, name in enumerate(names)})
    return [Example(name, folder / name, name) for name in names]


def test_each_epoch_visits_every_example_and_a_resumed_stream_continues():
    def stream(steps):
        return list(batches(list("abcdef"), 3, lambda chosen, rng: (chosen, rng.random()), seed=3, steps=steps))

    whole = stream(range(6))
    epochs = [whole[step][0] + whole[step + 1][0] for step in (0, 2, 4)]
    assert all(sorted(epoch) == list("abcdef") for epoch in epochs)
    assert epochs[0] != epochs[1]
    assert len({draw for _, draw in whole}) == 6
    assert stream(range(3, 6)) == whole[3:]


def test_a_batch_has_every_type_and_each_level_its_own_crop(tmp_path):
    examples = sources(tmp_path)
    batch = whole_batch(Ranking(), Material(examples, [], Crops(32)))
    assert batch["images"].shape == (4, 12, 32, 32, 3)
    assert sorted(batch["distortion"]) == [0, 1, 2, 3]
    # Noise is added later, so these are all plain crops, and differ only by their place.
    assert len({crop.tobytes() for crop in batch["images"][batch["distortion"] == 1][0]}) == 12


def test_a_block_of_one_level_for_each_source_spans_the_levels(tmp_path):
    examples, method = sources(tmp_path, 6), Ranking(sources_per_block=6, levels_per_source=1)
    cutter = Crops(120)
    batch = whole_batch(method, Material(examples, [], cutter))
    assert np.sort(batch["level"]).tolist() == [list(range(6))] * 4
    for images, kind, levels in zip(batch["images"], batch["distortion"], batch["level"], strict=True):
        for image, source, level in zip(images, examples, levels, strict=True):
            expected = cutter.of_source(source, method.distortions[kind], level, np.random.default_rng(0))
            np.testing.assert_array_equal(image, expected)


def test_a_host_draws_its_own_groups_as_they_are_in_the_whole_batch(tmp_path):
    examples, method = sources(tmp_path, 4), Ranking(blocks=8)

    def drawn(numbers):
        return draw_batch(method, Material(examples, [], Crops(32)), examples, np.random.default_rng(0), numbers)

    whole = drawn(range(8))
    examples[0].image.unlink()  # only the first four blocks need it
    for name, values in drawn([7, 4]).items():
        np.testing.assert_array_equal(values, whole[name][[7, 4]])


@pytest.mark.parametrize("disk", ["roomy", "bounded", "full", "read-only"])
def test_the_cache_spills_to_disk_within_its_bound_and_changes_no_batch(disk, tmp_path, monkeypatch):
    examples, size = sources(tmp_path), 120 * 120 * 3
    expected = whole_batch(Ranking(), Material(examples, [], Crops(32)))["images"]

    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(cache, "_IN_MEMORY", size)
    monkeypatch.setenv("JIQA_CACHE_GB", str(5.5 * size / 1e9) if disk == "bounded" else "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(examples[0].image if disk == "read-only" else tmp_path / "cache"))
    if disk == "full":
        monkeypatch.setattr(PictureFile, "_write", no_space)
    material = Material(examples, [], Crops(32))
    np.testing.assert_array_equal(whole_batch(Ranking(), material)["images"], expected)
    on_disk = {"bounded": 4, "full": 0}.get(disk, 31)  # of two sources, and 15 distortions of each
    assert (material.crops.cache.bytes_in_memory, material.crops.cache.bytes_on_disk) == (size, on_disk * size)
    if on_disk == 31:
        monkeypatch.setattr(crops, "load_image", None)
    np.testing.assert_array_equal(whole_batch(Ranking(), material)["images"], expected)
    assert not [file for file in tmp_path.glob("cache/**/*") if file.is_file()]


def test_ranking_accuracy_of_a_constant_is_chance_and_of_a_noise_meter_is_right(tmp_path):
    material = Material([], sources(tmp_path), Crops(64))
    method = Ranking(held_out_blocks=4)

    def validate(score):
        return method.validate(lambda crops: Judged(None, score(crops), None), material)

    constant = validate(lambda crops: np.zeros(len(crops)))
    assert constant.pop("validation_loss") == method.margin
    assert set(constant.values()) == {0.5}
    smoothness = validate(lambda crops: -np.abs(np.diff(crops * 1.0, axis=1)).mean((1, 2, 3)))
    assert smoothness["ranking_accuracy/noise"] > 0.95
    assert smoothness["ranking_accuracy/blur"] < 0.2
