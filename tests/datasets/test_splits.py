from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jiqa import InputError
from jiqa.datasets.dataset import Dataset, Example
from jiqa.datasets.opening import known_shared_content
from jiqa.datasets.splits import SplitRule, split_by_scene
from jiqa.experiment.config_files import load_config


def dataset(scenes, splits=None):
    examples = [
        Example(f"{i}.png", None, str(scene), i, split=splits[i] if splits else "") for i, scene in enumerate(scenes)
    ]
    return Dataset("data", examples, True)


@given(st.lists(st.integers(0, 30)), st.integers(0, 99), st.floats(0, 0.3), st.floats(0, 0.3), st.randoms())
def test_a_split_is_a_partition_by_scene_whatever_the_row_order(scenes, seed, test, validation, random):
    data, rule = dataset([*scenes, *range(5)]), SplitRule(test, validation)
    split = split_by_scene(data, rule, seed)
    assert sorted(e.name for part in split for e in part) == sorted(e.name for e in data.examples)
    assert sum(len({e.scene for e in part}) for part in split) == len({e.scene for e in data.examples})
    assert (bool(split.train), bool(split.validation), bool(split.test)) == (True, validation > 0, test > 0)
    shuffled = replace(data, examples=random.sample(data.examples, len(data.examples)))
    assert list(map(set, split_by_scene(shuffled, rule, seed))) == list(map(set, split))


@given(st.lists(st.integers(0, 9), max_size=60), st.integers(1, 60), st.randoms())
def test_most_images_takes_whole_scenes_but_one_and_leaves_the_test_alone(scenes, most, random):
    data = dataset([*scenes, *range(5)])
    whole, cut = (split_by_scene(data, SplitRule(most_images=limit), 0) for limit in (0, most))
    assert (len(cut.train), cut.test) == (min(most, len(whole.train)), whole.test)
    assert len({e.scene for e in cut.train} & {e.scene for e in set(whole.train) - set(cut.train)}) <= 1
    shuffled = replace(data, examples=random.sample(data.examples, len(data.examples)))
    assert set(split_by_scene(shuffled, SplitRule(most_images=most), 0).train) == set(cut.train) <= set(whole.train)


def test_seeds_and_repeats_give_other_splits():
    tests = {tuple(split_by_scene(dataset(range(50)), SplitRule(), s, r).test) for s in range(3) for r in range(3)}
    assert len(tests) == 9


@pytest.mark.parametrize(
    ("protocol", "scenes", "sizes", "repeats"),
    [
        ("rankiqa", 29, (23, 0, 6), 10),
        ("rankiqa", 24, (19, 0, 5), 10),
        *(("rrlriqa", train + test, (train, 0, test), 20) for train, test in ((23, 6), (24, 6), (20, 5))),
        *(("diqam", sum(sizes), sizes, 10) for sizes in ((17, 6, 6), (15, 5, 5), (698, 232, 232))),
        ("bspiqa", 26, (21, 0, 5), 10),
        *(("pqr", train + test, (train, 0, test), 10) for train, test in ((24, 5), (24, 6), (20, 5), (930, 232))),
    ],
)
def test_protocols_give_the_papers_sizes(protocol, scenes, sizes, repeats):
    settings = load_config("rankiqa:live", {"protocol": protocol}).settings
    assert tuple(map(len, split_by_scene(dataset(range(scenes)), settings.split, 0))) == sizes
    assert settings.repeats == repeats


def test_the_datas_own_split_is_followed_unless_it_leaks():
    split = split_by_scene(dataset("aabc", ["train", "train", "test", "validation"]), SplitRule(), 0)
    assert [[e.scene for e in part] for part in split] == [["a", "a"], ["c"], ["b"]]
    leaky = dataset("aab", ["train", "test", "train"])
    with pytest.raises(InputError, match=r"1.png is in test, but 0.png, of the same scene, is in train"):
        split_by_scene(leaky, SplitRule(), 0)
    assert split_by_scene(leaky, SplitRule(official=False), 0).test


def test_one_scene_cannot_be_split():
    with pytest.raises(InputError, match="1 distinct scene"):
        split_by_scene(dataset("aaa"), SplitRule(), 0)


def test_shared_content_across_databases_is_stated():
    assert "live and tid2013 share source photographs" in known_shared_content(["live", "waterloo"], "tid2013")[0]
    assert known_shared_content(["live"], "live") == known_shared_content(["live"], "csiq") == []
