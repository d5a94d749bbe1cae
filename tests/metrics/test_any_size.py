"""The forms of the metrics that serve every size from the same programs."""

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st
from PIL import Image

import jiqa
from jiqa.metrics import any_size
from jiqa.metrics.any_size.resizing import resized, resizing_matrix
from jiqa.metrics.any_size.tiling import means_by_tiles
from tests.samples import photo

ORIGINAL = photo()


def noisy_pair(size):
    original = np.asarray(Image.fromarray(ORIGINAL).resize(size[::-1]))
    noise = np.random.default_rng(0).normal(0, 9, original.shape)
    return np.uint8((original + noise).clip(0, 255)), original


@pytest.mark.parametrize("size", [(176, 177), (397, 523), (650, 641), (11, 700), (900, 13)])
def test_a_scorer_gives_its_functions_value_at_any_size(size):
    image, original = noisy_pair(size)
    for name in ["psnr", "ssim", "gmsd", *["ms_ssim"] * (min(size) >= 176)]:
        expected = float(getattr(jiqa.metrics, name)(image, original))
        assert jiqa.load(name)(image, original) == pytest.approx(expected, rel=5e-6)
    if min(size) >= 384:
        expected = float(jiqa.metrics.ssim(image, original, downsample=True))
        assert jiqa.load("ssim:downsample=true")(image, original) == pytest.approx(expected, rel=5e-6)


def test_thirty_sizes_take_at_most_three_of_each_program():
    local, salient, statistics = any_size.local, any_size.salient, any_size.statistics
    most = {salient._small_saliency: 1, statistics._features: 1}
    most[any_size.pixels._grey_run] = 3  # lengths of a run
    most |= dict.fromkeys([local._ssim_sums, local._gmsd_sums, salient._row_sums, statistics._normalised_square], 3)
    for program in most:
        program.clear_cache()
    scorers = [jiqa.load(name) for name in ("ssim", "ms_ssim", "gmsd", "vsi")]
    for size in np.random.default_rng(0).integers(16, 700, (30, 2)):
        image, original = noisy_pair(tuple(size))
        any_size.brisque_features(image)
        for scorer in scorers:
            if min(size) >= scorer.smallest_side:
                scorer(image, original)
    for program, count in most.items():
        assert 1 <= program._cache_size() <= count


@hypothesis.given(
    st.lists(st.tuples(st.integers(0, 600), st.integers(0, 300)), min_size=1, max_size=5), st.integers(0, 5)
)
def test_cases_that_share_tiles_each_get_their_own_mean(sizes, reach):
    rng = np.random.default_rng(0)
    window = 2 * reach + 1
    cases = [[rng.integers(256, size=np.add(size, window), dtype=np.uint8)] for size in sizes]

    def sums_of_middles(tile):
        middles = tile.planes[0, reach:, reach:]
        return np.array([[row[:count].sum() for row, count in zip(middles, tile.counts, strict=False)]])

    expected = [plane[reach : len(plane) - reach, reach : plane.shape[1] - reach].mean() for [plane] in cases]
    np.testing.assert_allclose(means_by_tiles(sums_of_middles, cases, window)[0], expected)


@pytest.mark.parametrize("name", ["ssim", "gmsd", "vsi"])
def test_a_score_does_not_depend_on_where_its_pixels_lie_in_memory(name):
    original = np.asarray(Image.fromarray(ORIGINAL).resize((700, 600)))
    image = original // 16 * 16
    copies = [image, np.asfortranarray(image), image[..., ::-1].copy()[..., ::-1]]
    for offset in (1, 2, 35):
        copies.append(np.append(np.zeros(offset, np.uint8), image)[offset:].reshape(image.shape))
    assert len({jiqa.load(name)(copy, original) for copy in copies}) == 1


def test_vsi_is_the_functions_where_it_reduces_an_odd_size():
    image, original = noisy_pair((643, 701))
    assert 1 - jiqa.load("vsi")(image, original) == pytest.approx(
        1 - float(jiqa.metrics.vsi(image, original)), rel=1e-4
    )


def test_vsi_is_the_functions_on_thin_grey_floats():
    image, original = (np.float32(pixels[..., :1] / 257) for pixels in noisy_pair((9, 300)))
    assert 1 - any_size.vsi(image, original) == pytest.approx(1 - float(jiqa.metrics.vsi(image, original)), rel=1e-4)
    assert any_size.vsi(0 * image, 0 * image) == 1


@pytest.mark.parametrize("size", [(261, 139), (140, 1100)])
def test_brisque_features_are_the_functions_with_flat_areas_too(size):
    image, _ = noisy_pair(size)
    image[: len(image) // 3] = 255
    for pixels in (image, 0 * image):
        expected = jiqa.metrics.brisque_features(pixels)
        np.testing.assert_allclose(any_size.brisque_features(pixels), expected, rtol=1e-4, atol=1e-6)


@hypothesis.given(st.integers(8, 900), st.integers(8, 900), st.integers(1, 4))
def test_saliency_is_as_if_stretched_at_full_size(height, width, factor):
    small = np.random.default_rng(0).random((256, 256), np.float32)
    full = resized(small, *(resizing_matrix(256, side, "bilinear") for side in (height, width)))
    stretched = np.pad((full - full.min()) / np.ptp(full), ((factor - 1) // 2, factor))
    boxes = np.lib.stride_tricks.sliding_window_view(stretched, (factor, factor))[:height:factor, :width:factor]
    found = any_size.salient._reduced_saliency(small, (height, width), factor)
    np.testing.assert_allclose(found, boxes.mean(axis=(2, 3)), atol=1e-5)
