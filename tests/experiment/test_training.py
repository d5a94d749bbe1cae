import csv
import json
import shutil

import filelock
import jax
import numpy as np
import pytest
import scipy.stats

import jiqa
from jiqa.cli import main
from jiqa.experiment.config_files import load_config
from jiqa.experiment.data import read_data
from tests import databases
from tests.browser import shown
from tests.samples import assert_close, encoded, photo, write_files

pytestmark = pytest.mark.optimised

BRIEF = [
    *("train", "--config", "rankiqa", "--config.network.crop=48", "--config.policy.crops=4"),
    *("--config.rank.steps=4", "--config.rank.method.held_out_blocks=2"),
    *("--config.finetune.steps=40", "--config.finetune.method.batch=10"),
    "--config.finetune.optimizer.schedule.warmup=2",
]


def rows(workdir):
    return [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]


def read(file):
    return json.loads(file.read_text())


@pytest.fixture(scope="module")
def command(ratings):
    return [*BRIEF, f"--config.data={ratings}", "--config.repeats=2", "--config.finetune.checkpoint_every=20"]


@pytest.fixture(scope="module")
def workdir(command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert main([*command, "--workdir", str(folder)]) == 0
    return folder


def test_validation_is_not_called_held_out(workdir, command, jiqa_cli):
    validation, test, *_ = jiqa_cli(*command, "--workdir", workdir)[1].splitlines()
    assert validation.startswith("rank: validation ranking accuracy ")
    assert test.startswith("Test on the held-out scenes (8 images, median ± standard deviation of 2 splits")


def test_it_learns_dmos_and_scores_point_up(workdir, ratings):
    results = read(workdir / "results.json")
    assert results["n"] == 8
    assert results["srocc"] > 0.7
    assert results["srocc"] == np.median([repeat["srocc"] for repeat in results["repeats"]])
    clean, noisy = jiqa.load(workdir)([ratings.parent / "images" / name for name in ("0_0.png", "0_3.png")])
    assert 130 > clean > 50 > noisy > -30


def test_predictions_are_the_saved_models_on_unseen_scenes(workdir, ratings):
    table = list(csv.DictReader((workdir / "predictions.csv").read_text().splitlines()))
    splits = [repeat["data"] for repeat in read(workdir / "splits.json")]
    assert splits[0]["test"] != splits[1]["test"]
    first = [row for row in table if row["repeat"] == "0"]
    assert [row["image"] for row in first] == splits[0]["test"]
    assert not {name[:8] for name in splits[0]["train"]} & {name[:8] for name in splits[0]["test"]}
    predictions, labels = ([float(row[column]) for row in first] for column in ("prediction", "label"))
    np.testing.assert_allclose(jiqa.load(workdir)([ratings.parent / row["image"] for row in first]), predictions)
    expected = -scipy.stats.spearmanr(predictions, labels).statistic
    assert read(workdir / "results.json")["repeats"][0]["srocc"] == pytest.approx(expected)


def test_the_logs_and_a_shared_stage_that_runs_once(workdir):
    starts = [(row["stage"], row["repeat"]) for row in rows(workdir) if row["step"] == 1]
    assert starts == [("rank", 0), ("finetune", 0), ("finetune", 1)]
    last = [row for row in rows(workdir) if row["stage"] == "rank"][-1]
    assert {f"ranking_accuracy/{name}" for name in ("blur", "noise", "jpeg", "jpeg2000")} < set(last)
    assert b"ranking_accuracy/blur" in next((workdir / "tensorboard" / "rank-0").iterdir()).read_bytes()


def test_the_run_leaves_a_page_with_its_learning_curves(workdir):
    page, results = shown(workdir / "report.html"), read(workdir / "results.json")
    assert (page.broken_images, page.images) == (0, 3 + 1 + 1 + 8)  # rank's curves, finetune's, the scatter, thumbnails
    for text in ("Learning curves", f"{results['srocc']:.3f}", f"{results['repeats'][0]['rmse']:.3f}"):
        assert text in page.text


def test_eval_knows_the_training_images(workdir, ratings, jiqa_cli):
    status, out, err = jiqa_cli("eval", "--model", workdir, "--data", ratings, "--json")
    assert (status, json.loads(out)["n"]) == (0, 40)
    assert "trained on 32 of these 40" in err
    _, out, err = jiqa_cli("eval", "--model", workdir, "--data", ratings, "--json", "--split", "test")
    assert "trained on" not in err
    expected = read(workdir / "results.json")["repeats"][0]
    assert {key: json.loads(out)[key] for key in expected} == expected


def test_a_damaged_checkpoint_is_set_aside_and_the_result_is_the_same(workdir, command, tmp_path, jiqa_cli):
    copy = shutil.copytree(workdir, tmp_path / "copy")
    for file in (copy / "checkpoints" / "finetune-0").rglob("*"):
        if file.is_file():
            file.write_bytes(file.read_bytes()[:10])
    (copy / "model/model.safetensors").write_bytes(b"")
    status, _, err = jiqa_cli(*command, "--workdir", copy)
    assert (status, "set aside" in err, "rank: resuming after step 4" in err) == (0, True, True)
    assert_close(
        *([jiqa.load(folder).backend.model.variables] for folder in (copy, workdir))
    )  # it ran beside another before


def test_another_run_in_the_same_directory_is_refused(workdir, command, ratings, tmp_path, jiqa_cli):
    status, _, err = jiqa_cli(*command, "--workdir", workdir, "--config.seed=1")
    assert (status, "config.seed was 0, and is now 1" in err) == (2, True)
    changed = shutil.copytree(ratings.parent, tmp_path / "data") / ratings.name
    changed.write_text(ratings.read_text().replace(",60.0,", ",61.0,"))
    assert (
        "content of config.data has changed" in jiqa_cli(*command, "--workdir", workdir, f"--config.data={changed}")[2]
    )
    with filelock.FileLock(workdir / ".lock"):
        assert "in use by another run" in jiqa_cli(*command, "--workdir", workdir)[2]


def test_init_and_tests_on_other_data(workdir, ratings, tmp_path, jiqa_cli):
    files = {f"{number}.png": encoded(photo(number=40 + number)) for number in range(6)}
    table = "image,mos\n" + "".join(f"{name},{number}\n" for number, name in enumerate(files))
    other = write_files(tmp_path / "other", files | {"other.csv": table}) / "other.csv"
    status, _, err = jiqa_cli(
        *(*BRIEF, "--workdir", tmp_path, f"--config.init={workdir}", f"--config.data={ratings}"),
        *("--config.stages=finetune", "--config.finetune.steps=1", "--config.finetune.reset="),
        *("--config.finetune.optimizer.layer_rates.conv*=0", "--config.split.test=0", f"--config.test_on={other}"),
    )
    assert status == 0, err
    before, after = (jiqa.load(folder).backend.model.variables["params"] for folder in (workdir, tmp_path))
    assert [name for name in after if (after[name]["kernel"] != before[name]["kernel"]).any()] == ["dense_out"]
    results = read(tmp_path / "results.json")
    assert (results["n"], results["test_on"][str(other)]["n"]) == (0, 6)


def test_a_loss_that_is_not_finite_stops_the_run(ratings, tmp_path, jiqa_cli):
    status, _, err = jiqa_cli(
        *(*BRIEF, "--workdir", tmp_path, f"--config.data={ratings}", "--config.stages=finetune"),
        *("--config.finetune.optimizer.rate=1e20", "--config.finetune.checkpoint_every=1"),
    )
    assert status == 2
    assert "not finite at step 2" in err
    assert f"last good checkpoint is {tmp_path / 'checkpoints/finetune-0/1'}" in err
    assert not (tmp_path / "model").exists()


def test_both_stages_run_on_a_database(tmp_path, tfds_home, jiqa_cli):
    folder = write_files(tmp_path / "clive", databases.small_clive())
    status, _, err = jiqa_cli(*BRIEF, "--workdir", tmp_path / "run", f"--config.data=clive:{folder}")
    assert status == 0, err
    assert read(tmp_path / "run/results.json")["n"] == 4
    trained_on = read(tmp_path / "run/model/model.json")["training_data"]
    assert (trained_on["label_scale"], trained_on["databases"]) == ({"worst": 0, "best": 100}, ["clive"])


def test_the_tid2013_preset_runs_with_accumulation_in_bfloat16(ratings, tmp_path, jiqa_cli):
    status, out, err = jiqa_cli(
        *("train", "--config", "rankiqa:tid2013", "--workdir", tmp_path, f"--config.sources={ratings.parent / 'refs'}"),
        *("--config.network.name=shallow", "--config.network.weights=random", "--config.network.crop=48"),
        *("--config.data=", "--config.budget=.00004", "--config.rank.method.held_out_blocks=1"),
        *("--config.precision=bfloat16", "--config.rank.accumulate=2"),
    )
    assert status == 0, err
    assert "45 crops do not divide among 4 device(s) and 2 pass(es); 11 masked" in err
    assert "chromatic_aberration" in out
    assert [row["step"] for row in rows(tmp_path)] == [1, 2]
    assert {weights.dtype.name for weights in jax.tree.leaves(jiqa.load(tmp_path).backend.model.variables)} == {
        "float32"
    }


def test_sources_leave_out_each_repeats_test_scenes(ratings):
    overrides = {"data": str(ratings), "sources": str(ratings.parent / "refs"), "repeats": "3"}
    for splits in read_data(*load_config("rankiqa", overrides)).repeats:
        sources, data = splits["sources"], splits["data"]
        used = {source.name for source in [*sources.train, *sources.validation]}
        assert used == {example.reference.name for example in data.train}


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--config.sead=1", "config.sead is not a key. Did you mean 'seed'?"),
        ("--config.rank.optimizer.rat=1", "Did you mean 'rate'?"),
        ("--config.rank.steps=many", "config.rank.steps: Expected `int | null`"),
        ("--config.budget=0", "config.budget: Expected `float` > 0"),
        ("--config.precision=half", "Choose from: auto, bfloat16, float32"),
        ("--config.network.name=vgg", "Did you mean 'vgg16'?"),
        ("--config.network.crop=20", "at least 43"),
        ("--config.network.weights=absent.safetensors", "has no pretrained form"),
        ("--config.rank.reset=head", "'head' matches no layer"),
        ("--config.stages=finetune", "needs human scores"),
        ("--config.sources=", "needs undistorted photographs"),
        ("--config.sources=absent", "absent: no such table or folder"),
        ("--config.data=absent.csv", "absent.csv: no such table or folder"),
        ("--config.data=clive:absent", "absent: no such folder or archive"),
        ("--config.data=clive", "clive has not been prepared"),
        ("--config.init=absent", "absent does not exist"),
        ("--config=rankiqa:cpuu", "Did you mean 'cpu'?"),
        ("--config=absent.py", "no such config file"),
        ("--seed=1", "--config.KEY=VALUE"),
    ],
)
def test_mistakes_get_a_message_before_training(option, message, tmp_path, tfds_home, jiqa_cli):
    status, out, err = jiqa_cli(*BRIEF, "--workdir", tmp_path / "run", option)
    assert (status, out) == (2, "")
    assert message in err
    assert not (tmp_path / "run").exists()


def test_unusable_sources_are_named_together(tmp_path, jiqa_cli):
    files = {"good.png": encoded(photo()), "small.png": encoded(photo(20, 60)), "cut.png": encoded(photo())[:900]}
    status, _, err = jiqa_cli(*BRIEF, "--workdir", tmp_path / "run", f"--config.sources={write_files(tmp_path, files)}")
    assert status == 2
    for part in ("2 of 3 images", "small.png: 60x20 is smaller than the 48x48 crop", "cut.png: truncated"):
        assert part in err


def test_a_config_file_with_an_unknown_key_is_refused(tmp_path):
    values = load_config("rankiqa", {}).as_plain_values()
    values["rank"]["method"]["margn"] = 1
    (tmp_path / "mine.py").write_text(f"def get_config():\n    return {values}")
    with pytest.raises(jiqa.InputError, match=r"config.rank.method.margn is not a key. Did you mean 'margin'"):
        load_config(str(tmp_path / "mine.py"), {})


@pytest.mark.parametrize("preset", ["live", "csiq"])
def test_paper_presets_carry_the_papers_recipe(preset):
    settings, stages = load_config(f"configs/rankiqa.py:{preset}", {})
    rank, finetune = stages["rank"], stages["finetune"]
    assert (settings.repeats, settings.pooling.by, settings.policy.crops) == (10, "mean", 30)
    assert (settings.network.name, settings.network.crop) == ("vgg16", 224)
    assert rank.method.blocks * rank.method.sources_per_block * rank.method.level_count == 48
    assert (rank.steps, rank.optimizer.rate, finetune.steps, finetune.optimizer.rate) == (50_000, 1e-5, 20_000, 1e-6)
