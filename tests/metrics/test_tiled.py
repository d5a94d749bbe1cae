"""The metrics on the host and in tiles, where the same few programs serve every size."""

from dataclasses import dataclass

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st
from PIL import Image

import jiqa
from jiqa.metrics import brisque, tiled
from jiqa.metrics.metric import LocalMetric
from jiqa.metrics.ssim import MultiscaleSSIM
from jiqa.metrics.tiled import HostPlanes, in_tiles, local_sums_in_tiles
from jiqa.metrics.vsi import VSI, _saliency, _stretch
from jiqa.metrics.whole import per_image
from jiqa.ops import host_planes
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
    most = {tiled._program(_saliency): 1, brisque._features: 1, tiled._program(brisque._normalised): 3}
    most[tiled._grey_run] = 3  # lengths of a run
    for program in most:
        program.clear_cache()
    pairs = [noisy_pair(tuple(size)) for size in np.random.default_rng(0).integers(16, 700, (30, 2))]
    for image, _ in pairs:
        brisque.features_in_tiles(image)
    for scorer in map(jiqa.load, ("ssim", "ms_ssim", "gmsd", "vsi")):
        tiled._row_sums.clear_cache()
        for image, original in pairs:
            if min(image.shape[:2]) >= scorer.smallest_side:
                scorer(image, original)
        assert 1 <= tiled._row_sums._cache_size() <= 3
    for program, count in most.items():
        assert 1 <= program._cache_size() <= count


@dataclass(frozen=True)
class Middles(LocalMetric):
    """The pixel in the middle of each window, plus its level's number."""

    reach: int

    name = "middles"
    smallest_side = 1
    needs_variance = True

    @property
    def window_side(self):
        return 2 * self.reach + 1

    def prepare(self, images):
        return [images.grey(rounded=True), images.grey(rounded=True).reduced(3, "symmetric")]

    def local(self, patch):
        [x] = patch.planes
        return [x[self.reach : len(x) - self.reach, self.reach : x.shape[1] - self.reach] + patch.level]

    def finish(self, levels):
        return levels


@hypothesis.given(
    st.lists(st.tuples(st.integers(0, 600), st.integers(0, 300)), min_size=1, max_size=5), st.sampled_from([0, 1, 5])
)
def test_levels_that_share_tiles_each_get_their_own_moments(sizes, reach):
    rng = np.random.default_rng(0)
    planes = [rng.integers(256, size=np.add(size, 2 * reach + 1), dtype=np.uint8) for size in sizes]
    found = local_sums_in_tiles(Middles(reach), [(number, HostPlanes([x])) for number, x in enumerate(planes)])
    for number, (plane, (count, [mean], [variance])) in enumerate(zip(planes, found, strict=True)):
        middles = plane[reach : len(plane) - reach, reach : plane.shape[1] - reach]
        np.testing.assert_allclose([count, mean], [middles.size, middles.mean() + number])
        assert variance == pytest.approx(middles.var(), abs=1e-6)


def test_a_new_metric_needs_only_its_three_steps_to_run_whole_and_in_tiles():
    image = ORIGINAL[:100, :170]
    np.testing.assert_allclose(
        *(
            [np.hstack(level) for level in levels]
            for levels in (per_image(Middles(1), [image]), in_tiles(Middles(1), image))
        ),
        rtol=1e-5,
    )


def test_many_images_share_tiles_of_the_profiles_size(set_profile, monkeypatch):
    metric = MultiscaleSSIM()
    pairs = [noisy_pair(size) for size in [(176, 177), (200, 333), (260, 180)]]
    alone = [in_tiles(metric, *pair) for pair in pairs]
    set_profile(metric_tile_heights=(2048,), metric_tile_width=384)
    calls = []
    row_sums = tiled._row_sums
    monkeypatch.setattr(tiled, "_row_sums", lambda *given: calls.append(given[2].shape) or row_sums(*given))
    prepared = [metric.prepare(HostPlanes.of(*pair)) for pair in pairs]
    moments = local_sums_in_tiles(metric, [level for levels in prepared for level in enumerate(levels)])
    np.testing.assert_allclose([metric.finish(moments[start : start + 5]) for start in (0, 5, 10)], alone, atol=1e-6)
    assert calls == [(2, 2058, 384)]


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
    assert 1 - in_tiles(VSI(), image, original) == pytest.approx(1 - float(jiqa.metrics.vsi(image, original)), rel=1e-4)
    assert in_tiles(VSI(), 0 * image, 0 * image) == 1


@pytest.mark.parametrize("size", [(261, 139), (140, 1100)])
def test_brisque_features_are_the_functions_with_flat_areas_too(size):
    image, _ = noisy_pair(size)
    image[: len(image) // 3] = 255
    for pixels in (image, 0 * image):
        expected = jiqa.metrics.brisque_features(pixels)
        np.testing.assert_allclose(brisque.features_in_tiles(pixels), expected, rtol=1e-4, atol=1e-6)


@hypothesis.given(st.integers(8, 900), st.integers(8, 900), st.integers(1, 4))
def test_saliency_is_as_if_stretched_at_full_size(height, width, factor):
    small = np.random.default_rng(0).random((256, 256), np.float32)
    full = host_planes.resize(small, (height, width), "bilinear")
    stretched = np.pad((full - full.min()) / np.ptp(full), ((factor - 1) // 2, factor))
    boxes = np.lib.stride_tricks.sliding_window_view(stretched, (factor, factor))[:height:factor, :width:factor]
    found = HostPlanes([small]).stretched((height, width), _stretch, factor)
    np.testing.assert_allclose(found.each[0] / found.summed, boxes.mean(axis=(2, 3)), atol=1e-5)
