"""Plans: which crops each step takes."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.harness.presets import first_batch, stage_data
from jiqa.datasets.store import distorted
from jiqa.methods.bspiqa import ScenePairs
from jiqa.methods.diqam import PatchRegression
from jiqa.methods.pqr import Probabilistic
from jiqa.methods.rankiqa import Ranking, Regression
from jiqa.training.batch import Layout
from jiqa.training.repeat import Plans
from tests.samples import photo, rated, write_sources


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    return write_sources(tmp_path_factory.mktemp("sources"), [photo(60, 60, n) for n in range(6)])


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 150), st.integers(1, 70))
def test_each_epoch_visits_every_item_and_a_step_does_not_depend_on_its_call(count, batch, start, length):
    sampler = Regression(batch).sampler(rated(range(count)))
    whole = Plans(sampler, seed=3).between(0, 220)
    visits = whole.crops.image.ravel()
    epochs = visits[: len(visits) // count * count].reshape(-1, count)
    assert (np.sort(epochs) == np.arange(count)).all()
    assert count == 1 or len(np.unique(epochs, axis=0)) > 1
    np.testing.assert_allclose(100 * whole.labels["quality"].ravel(), visits, atol=1e-4)
    part = Plans(sampler, seed=3).between(start, start + length)
    jax.tree.map(lambda some, every: np.testing.assert_array_equal(some, every[start:][:length]), part, whole)


def test_crops_come_evenly_from_every_place():
    corners = Plans(PatchRegression().sampler(rated([1, 2], size=(34, 36))), seed=0).between(0, 100).crops.corner
    places, counts = np.unique(corners.reshape(-1, 2), axis=0, return_counts=True)
    assert places.tolist() == [[top, left] for top in range(3) for left in range(5)]
    assert counts.max() < 1.2 * counts.min()


def test_pqr_visits_the_same_places_of_its_grid_in_each_epoch():
    method = Probabilistic(batch=6, crops_per_image=3, grid=8)
    crops = Plans(method.sampler(rated([1, 2], size=(64, 64))), seed=0).between(0, 2).crops
    first, second = ({*map(tuple, np.c_[crops.image[step], crops.corner[step, :, 0]].tolist())} for step in (0, 1))
    assert (first == second, len(first), np.any(crops.corner % 8)) == (True, 6, False)
    assert not Plans(method.sampler(rated([1, 2])), seed=0).between(0, 1).crops.corner.any()  # the crop's own size


def test_a_pair_is_of_one_scene_and_is_cut_at_one_place():
    data = rated(range(6), scenes="aaabbb", size=(90, 90))
    plan = Plans(ScenePairs(pairs=5).sampler(data), seed=0).between(0, 9)
    first, second = np.moveaxis(plan.crops.image, -1, 0)
    assert ((first != second) & (first // 3 == second // 3)).all()
    np.testing.assert_array_equal(plan.crops.corner[:, :, 0], plan.crops.corner[:, :, 1])
    np.testing.assert_allclose(100 * plan.labels["quality"], plan.crops.image, atol=1e-4)


def test_a_batch_has_every_type_and_each_level_its_own_crop(sources):
    inputs = first_batch(Ranking().sampler(stage_data(sources[:2], 32))).inputs
    assert inputs.images.shape == (4, 12, 32, 32, 3)
    assert sorted(inputs.distortion[:, 0]) == [0, 1, 2, 3]
    # Noise is added later, so these are all plain crops, and differ only by their place.
    assert len({crop.tobytes() for crop in inputs.images[inputs.distortion == 1]}) == 12


def test_a_block_of_one_level_for_each_source_spans_the_levels(sources):
    method = Ranking(sources_per_block=6, levels_per_source=1)
    inputs, labels = first_batch(method.sampler(stage_data(sources, 60)))
    assert np.sort(labels["level"]).tolist() == [list(range(6))] * 4
    for images, [kind, *_], levels in zip(inputs.images, inputs.distortion, labels["level"], strict=True):
        distortion = method.distortions[kind]
        levels = levels * (distortion.kind != "pointwise")
        found = [
            n
            for image, level in zip(images, levels.tolist(), strict=True)
            for n in range(6)
            if np.array_equal(image, distorted(photo(60, 60, n), distortion, level, f"{n}.png"))
        ]
        assert sorted(found) == list(range(6))


def test_random_pairs_use_each_image_once_and_have_no_ties(sources):
    labels = Plans(Ranking(sampling="random").sampler(stage_data(sources, 32)), seed=0).between(0, 20).labels
    members = labels["pairs"].reshape(20, 4, 12)
    assert (np.sort(members) == np.arange(12)).all()
    assert np.diff(np.take_along_axis(labels["level"], members, -1).reshape(-1, 2)).all()


@given(st.integers(1, 9), st.integers(1, 5), st.integers(1, 8), st.integers(1, 4))
def test_a_layout_deals_each_crop_once_and_keeps_a_group_in_one_pass(groups, crops, devices, passes):
    layout = Layout(groups, crops, devices, passes)
    numbers = layout.crop_numbers
    assert sorted(numbers[numbers >= 0]) == list(range(groups * crops))
    for own_groups, own_crops in zip(layout.group_numbers, numbers.swapaxes(0, 1), strict=True):
        expected = [group * crops + crop for group in own_groups if group >= 0 for crop in range(crops)]
        assert own_crops.ravel()[: len(expected)].tolist() == expected
