"""Tables that say which of two images is better."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import spearmanr

import jiqa
from benchmarks.harness.presets import stage_data
from jiqa.datasets.dataset import Example, LabelScale
from jiqa.datasets.pairs import Pairs, estimated_quality, pairs_among
from jiqa.datasets.tables.options import TableOptions
from jiqa.datasets.tables.ratings import read_ratings
from jiqa.evaluation.agreement import agreement
from jiqa.evaluation.predictions import Predictions
from jiqa.methods.fitted.photo import PhotoRidge
from jiqa.models.photo import FINDINGS
from jiqa.scoring.queue import finished
from tests.samples import brief_config, encoded, photo, write_files

pytestmark = pytest.mark.optimised

FILES = dict.fromkeys(["1.png", "2.png", "3.png", "4.png", "5.png", "6.png"], b"")


def read(folder, text, **options):
    return read_ratings(write_files(folder, FILES | {"pairs.csv": text}) / "pairs.csv", TableOptions(**options))


def listed(dataset):
    names = [example.name for example in dataset.examples]
    return sorted(
        (names[first], names[second], share)
        for first, second, share in zip(*pairs_among(dataset.examples), strict=True)
    )


@pytest.mark.parametrize(
    "text",
    [
        "image_a,image_b,winner\n1.png,2.png,a\n3.png,4.png,b\n5.png,6.png,tie",
        "A study\n\nWinner;Image B;Image A\n1;2.png;1.png\n0;4.png;3.png\n0,5;6.png;5.png",
        "left,right,choice\n1.png,2.png,Left\n3.png,4.png,RIGHT\n5.png,6.png,same",
        "image_a\timage_b\twinner\n1.png\t2.png\t1.png\n3.png\t4.png\timage_b\n5.png\t6.png\tdraw",
    ],
)
def test_each_way_to_write_a_winner_reads_alike(text, tmp_path):
    expected = [("1.png", "2.png", 1), ("3.png", "4.png", 0), ("5.png", "6.png", 0.5)]
    assert listed(read(tmp_path, text, one_means="a")) == expected


def test_a_winner_of_1_is_the_side_that_is_named_and_shares_are_the_firsts(tmp_path):
    table = "left,right,choice\n1.png,2.png,0\n3.png,4.png,1"
    assert [share for *_, share in listed(read(tmp_path, table, one_means="b"))] == [1, 0]
    assert [share for *_, share in listed(read(tmp_path, f"{table}\n5.png,6.png,0.8"))] == [0, 1, 0.8]


@pytest.mark.parametrize(
    ("text", "scenes"),
    [
        ("winner,loser\n1.png,2.png\n3.png,2.png\n4.png,5.png\n6.png,5.png", "111444"),  # linked by pairs
        ("winner,loser\n1.png,2.png\n3.png,2.png\n4.png,3.png\n6.png,5.png", "123455"),  # too many are
        ("winner,loser,scene\n1.png,2.png,x\n3.png,2.png,\n4.png,5.png,y\n6.png,5.png,", "xxxyyy"),  # merged cells
        ("winner,loser,scene_a,scene_b\n1.png,2.png,x,y\n3.png,2.png,z,y", "xyz"),
        ("winner,loser,reference\n1.png,2.png,6.png\n3.png,4.png,6.png", "6666"),
    ],
)
def test_scenes_are_stated_or_follow_from_the_pairs(text, scenes, tmp_path):
    assert "".join(example.scene[0] for example in read(tmp_path, text).examples) == scenes


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1.png,2.png,2", "row 2: the winner is '2'"),
        ("1.png,2.png,", "row 2: the winner is ''"),
        ("1.png,1.png,a", "compares 1.png with itself"),
        ("1.png,7.png,a", "'7.png' is not in"),
        ("2,1,1", "may be an image or a share"),
        ("1.png,2.png,a,x\n3.png,2.png,a,y", "2.png is of scene 'y' here, and of 'x' above"),
    ],
)
def test_a_faulty_row_is_named(rows, message, tmp_path):
    with pytest.raises(jiqa.InputError, match=message):
        read(tmp_path, f"image_a,image_b,winner,scene\n{rows}")


@given(
    st.lists(st.sampled_from([0, 1, 2, np.inf]), min_size=5, max_size=5),
    st.lists(st.tuples(st.permutations(range(5)), st.sampled_from([0, 0.3, 0.5, 0.8, 1])), min_size=1),
    st.booleans(),
)
def test_the_share_in_order_is_a_plain_loops(predictions, rows, higher_is_better):
    comparisons = [tuple((str(b), share) for (a, b, *_), share in rows if a == image) for image in range(5)]
    examples = [Example(str(n), "", str(n), comparisons=own) for n, own in enumerate(comparisons)]
    figures = agreement(Predictions(examples, np.array(predictions, float), higher_is_better), intervals=False)
    outcomes = []
    for (a, b, *_), share in rows:
        if share != 0.5:
            prefers_a = (predictions[a] > predictions[b]) == higher_is_better
            outcomes.append(0.5 if predictions[a] == predictions[b] else prefers_a == (share > 0.5))
    assert (figures["n"], figures["ties"]) == (len(rows), len(rows) - len(outcomes))
    assert figures["pair_accuracy"] == (pytest.approx(np.mean(outcomes)) if outcomes else None)


def test_strengths_recover_the_order_behind_noisy_votes():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=50)
    first, second = rng.integers(50, size=(2, 2000))
    wins = rng.random(2000) < 1 / (1 + np.exp(truth[second] - truth[first]))
    assert spearmanr(estimated_quality(Pairs(first, second, 1.0 * wins), 50), truth).statistic > 0.93


@pytest.fixture(scope="module")
def pairs(ratings):
    """Every two levels of noise within a scene, in either order."""
    rows = ["image_a,image_b,winner,reference"]
    for scene, (mild, harsh) in itertools.product(range(10), itertools.combinations(range(4), 2)):
        a, b, winner = (mild, harsh, "a") if (scene + mild) % 2 else (harsh, mild, "b")
        rows.append(f"images/{scene}_{a}.png,images/{scene}_{b}.png,{winner},refs/{scene}.png")
    return write_files(ratings.parent, {"pairs.csv": "\n".join(rows)}) / "pairs.csv"


def test_rankiqas_network_learns_from_pairs_and_is_tested_on_other_scenes(pairs, ratings, tmp_path, jiqa_cli):
    run = jiqa.fit(
        brief_config(steps=120), pairs, tmp_path, {"split.validation": 0.2, "train.track_test": "validations"}
    )
    assert (run.results["n"], run.results["pair_accuracy"] > 0.9) == (12, True)
    assert run.results["stages"]["train"]["pair_accuracy"] > 0.9
    assert run.results["stages"]["train"]["test_pair_accuracy"] == run.results["pair_accuracy"]
    scores = run.scorer([ratings.parent / f"images/{scene}_0.png" for scene in range(10)])
    assert 60 < scores.mean() < 120
    assert "pair accuracy" in (tmp_path / "report.html").read_text()

    arguments = "eval", "--model", tmp_path, "--model", "psnr", "--data", pairs
    own, psnr = map(json.loads, jiqa_cli(*arguments, "--split", "test", "--json")[1].splitlines())
    assert (own["n"], own["pair_accuracy"]) == (12, run.results["pair_accuracy"])
    assert (psnr["n"], psnr["pair_accuracy"]) == (60, 1)
    assert "against " in jiqa_cli(*arguments, "--report", tmp_path / "both.html")[1]
    assert "| psnr | pairs.csv | 1 | 1.000 |" in jiqa.table(run, "psnr")


def test_the_ridge_recipe_learns_from_pairs_the_order_and_the_scale(tmp_path):
    """Quality is the first feature, in the readout's units. The other three are noise, and no image has a fault."""
    rng = np.random.default_rng(0)
    seen = np.float32(np.hstack([rng.normal(size=(80, 4)), np.full((80, FINDINGS), -30)]))
    quality = 0.5 + 0.2 * (seen[:, 0] - seen[:, 0].mean()) / seen[:, 0].std()
    image = write_files(tmp_path, {"a.png": encoded(photo(8, 8))}) / "a.png"
    examples = [
        Example(str(n), image, str(n), comparisons=tuple((str(m), float(quality[n] > quality[m])) for m in range(n)))
        for n in range(80)
    ]
    rows = iter(seen)
    data = stage_data(examples, 224, LabelScale(0, 1))
    layer = PhotoRidge(best_share=0).fit(data, lambda _: finished(next(rows)[None])).params["dense_out"]
    fitted = seen[:, :4] @ layer["kernel"][:, 0]
    assert spearmanr(fitted, quality).statistic > 0.99
    assert fitted.std() == pytest.approx(0.2, rel=0.1)


def test_what_pairs_cannot_train_or_test_is_refused_before_any_work(pairs, tmp_path):
    with pytest.raises(jiqa.InputError, match="is a table of pairs, and stage 'train' needs a rating"):
        jiqa.fit("pqr", pairs, tmp_path)
    chain = [{"winner": f"images/{scene}_0.png", "loser": f"images/{scene + 1}_0.png"} for scene in range(4)]
    with pytest.raises(jiqa.InputError, match="no pair with a winner lies wholly among the test scenes"):
        jiqa.fit(brief_config(), chain, tmp_path, {"table.image_folder": pairs.parent})
