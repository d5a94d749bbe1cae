"""jiqa.fit, jiqa.evaluate and jiqa.agreement."""

import csv
import json
import logging
import os
import signal
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from ml_collections import ConfigDict
from PIL import Image
from scipy import stats

import jiqa
from jiqa.experiment.config_files import flat_overrides, load_config
from jiqa.support import progress
from jiqa.training.journal import Journal
from tests.samples import brief_config, photo


@pytest.fixture(scope="module")
def rows(ratings):
    return list(csv.DictReader(ratings.read_text().splitlines()))


def in_memory(rows, folder):
    """Each image in another form."""
    forms = [lambda file: file, lambda file: file.read_bytes(), Image.open, lambda file: np.asarray(Image.open(file))]
    for number, row in enumerate(rows):
        pictures = {"image": forms[number % 4](folder / row["image"]), "reference": forms[3](folder / row["reference"])}
        yield pictures | {"dmos": np.float64(row["dmos"]), "distortion": "noise", "scene": row["reference"]}


def test_data_in_memory_trains_as_its_table_does_and_resumes(ratings, rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    from_file = jiqa.fit(ConfigDict(brief_config()), ratings)
    held = jiqa.fit(brief_config(), in_memory(rows, ratings.parent))
    assert held.workdir != from_file.workdir
    assert held.scorer(photo()) == pytest.approx(from_file.scorer(photo()), abs=1e-3)
    assert held.results == json.loads((held.workdir / "results.json").read_text())
    assert held.results["srocc"] == from_file.results["srocc"]
    assert f"SROCC {held.results['srocc']:.3f}" in repr(held)

    monkeypatch.setattr(Journal, "__init__", None)  # nothing may train
    assert jiqa.fit(brief_config(), list(in_memory(rows, ratings.parent))).workdir == held.workdir
    assert "| psnr | records-" in jiqa.table(held, "psnr")
    with pytest.raises(jiqa.InputError, match="was in memory"):
        jiqa.table(held.workdir, "psnr")


def test_evaluate_gives_what_the_command_prints_for_any_form_of_data(ratings, rows, jiqa_cli):
    printed = json.loads(jiqa_cli("eval", "--model", "psnr", "--data", ratings, "--json")[1])
    assert jiqa.evaluate("psnr", ratings) == printed
    frame = pd.read_csv(ratings)
    for data in (
        frame,
        frame.set_index("image"),
        frame.to_dict("list"),
        frame.itertuples(),
        in_memory(rows, ratings.parent),
    ):
        result = jiqa.evaluate(jiqa.load("psnr"), data, table={"image_folder": ratings.parent})
        assert [result[name] for name in ("n", "srocc", "plcc")] == [printed[name] for name in ("n", "srocc", "plcc")]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "no records"),
        (7, "is a int"),
        (["a.jpg"], "Record 0 is a str"),
        ({"image": [photo()], "mos": [1, 2]}, "1 to 2 values"),
        ([(photo(), 1), (photo(number=1), float("nan"))], "row 1: the score is missing"),
        ([(photo(), 1), (b"no image", 2)], "image-1: "),
        (pd.DataFrame({"image": ["absent.png"], "mos": [1]}), "row 0: 'absent.png' is not in"),
    ],
)
def test_faulty_records_are_named(data, message):
    with pytest.raises(jiqa.InputError, match=message):
        jiqa.evaluate("niqe", data)


def test_typed_overrides_equal_the_command_lines():
    typed = {"budget": np.float32(0.5), "stages": ["finetune"], "finetune": {"optimizer.layer_rates": {"dense*": 2}}}
    text = {"budget": ".5", "stages": "finetune", "finetune.optimizer.layer_rates.dense*": "2"}
    assert load_config("rankiqa", flat_overrides(typed)) == load_config("rankiqa", text)
    for overrides, message in [({"repeats": 1.5}, "Expected `int`"), ({"train": {"steps": 1}}, "is not a key")]:
        with pytest.raises(jiqa.InputError, match=message):
            jiqa.fit("rankiqa", overrides=overrides)


def test_another_method_keeps_the_settings_that_it_shares():
    config = load_config("pqr", {"train.method.label_range": "0,1", "train.method.name": "rankiqa.regression"})
    assert (config.sections["train"].method.batch, config.sections["train"].method.label_range) == (32, (0, 1))


def test_an_interrupt_saves_the_steps_so_far_and_leaves_no_handler(ratings, tmp_path, monkeypatch):
    add = Journal.add

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        return add(*arguments)

    monkeypatch.setattr(Journal, "add", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        jiqa.fit(brief_config(), ratings, tmp_path)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert [step.name for step in (tmp_path / "checkpoints/train-0").iterdir()] == ["6"]


def test_a_notebook_gets_bars_and_lines_unless_it_declines(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None)))
    logger = logging.getLogger("jiqa")
    logger.setLevel(logging.NOTSET)  # as it is before any command
    for wanted in (True, False):
        with progress.showing(wanted):
            list(progress.bar(range(3), "Counting"))
            logger.info("A line")
        err = capsys.readouterr().err
        assert ("Counting" in err, "A line" in err, logger.handlers) == (wanted, wanted, [])


def test_agreement_is_scipys():
    rng = np.random.default_rng(0)
    ratings = rng.normal(size=60)
    predictions = ratings + rng.normal(size=60)
    ours = jiqa.agreement(-predictions[:, None], pd.Series(ratings), np.arange(60) // 6, same_direction=False)
    peers = {"srocc": stats.spearmanr, "krocc": stats.kendalltau, "plcc_raw": stats.pearsonr}
    assert {name: ours[name] for name in peers} == pytest.approx(
        {k: f(predictions, ratings)[0] for k, f in peers.items()}
    )
    assert ours["intervals"] != jiqa.agreement(predictions, ratings)["intervals"]
    for arguments in [([1, 2], [1]), ([1, 2], [1, np.nan]), (["a"], [1]), (np.eye(2), np.eye(2)), ([], [])]:
        with pytest.raises(jiqa.InputError):
            jiqa.agreement(*arguments)
