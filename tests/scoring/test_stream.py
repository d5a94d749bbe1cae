"""The rows that every command and call gets."""

import dataclasses
from itertools import count, islice

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio

import jiqa
from jiqa.scoring.own import function_scorer
from jiqa.scoring.stream import score_stream
from tests.samples import encoded, photo

MEAN = function_scorer("mean", lambda image: image.mean() or np.nan, True, False, {})


def test_each_image_gets_a_row_and_a_fault_stays_with_its_image_and_scorer():
    original = photo(20, 30)
    rough, black = original // 8 * 8, np.zeros_like(original)
    pairs = [(encoded(rough), original), (b"no image", original), (rough, original[1:]), (black, original)]
    rows = list(score_stream([MEAN, jiqa.load("psnr")], pairs, preview=lambda image: image.size))

    expected = [
        [rough.mean() / 255, peak_signal_noise_ratio(original, rough)],
        [np.nan, np.nan],
        [rough.mean() / 255, np.nan],
        [np.nan, peak_signal_noise_ratio(original, black)],
    ]
    np.testing.assert_allclose([[outcome.score for outcome in row.outcomes] for row in rows], expected, rtol=1e-5)
    assert [[bool(outcome.error) for outcome in row.outcomes] for row in rows] == np.isnan(expected).tolist()
    assert [row.size for row in rows] == [row.preview for row in rows] == [(20, 30), None, (20, 30), (20, 30)]
    assert [bool(row.reference_error) for row in rows] == [False, False, True, False]


def test_an_endless_source_is_read_only_a_little_ahead():
    numbers = count(1)
    pairs = ((np.full((4, 4, 3), number, np.uint8), None) for number in numbers)
    scores = [row.outcomes[0].score for row in islice(score_stream([MEAN], pairs), 3)]
    assert scores == pytest.approx([1 / 255, 2 / 255, 3 / 255])
    assert next(numbers) < 25


def test_a_scorer_never_changes():
    scorer = jiqa.load("psnr:border=1", mask=np.ones((20, 30), bool))
    for name in ("name", "options", "mask"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(scorer, name, None)
