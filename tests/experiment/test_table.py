"""Sweeps, tables, the protocols' statistics, and other tools' scores."""

import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import pearsonr, spearmanr

import jiqa
from jiqa.cli import main
from jiqa.datasets.dataset import Example
from jiqa.evaluation.agreement import agreement
from jiqa.evaluation.predictions import Predictions
from jiqa.experiment.sweeps import parse_axes, runs_of
from jiqa.training.logs import read_metrics
from tests.samples import brief_config, encoded, photo, write_files
from tfds_builders.tid import TYPES, Tid2013

pytestmark = pytest.mark.optimised


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.fixture(scope="module")
def typed(ratings):
    """With two types of distortion."""
    header, *rows = ratings.read_text().splitlines()
    rows = [row.replace("noise", "=grain") if number % 2 else row for number, row in enumerate(rows)]
    return write_files(ratings.parent, {"typed.csv": "\n".join([header, *rows])}) / "typed.csv"


@pytest.fixture(scope="module")
def command(typed, tmp_path_factory):
    home = tmp_path_factory.mktemp("sweep")
    config = brief_config() | {"data": str(typed), "protocol": "rankiqa", "repeats": 2, "split": {"test": 0.4}}
    config |= {"stages": ["rank", "train"], "sources": "skimage", "test_on": [str(typed.with_name("ratings.csv"))]}
    ranking = {"name": "rankiqa.ranking", "recipe": "jpeg", "blocks": 1, "held_out_blocks": 1}
    config["rank"] = config["train"] | {"method": ranking, "steps": 2}
    write_files(home, {"mine.py": f"def get_config():\n    return {config}"})
    return ["train", "--config", str(home / "mine.py"), "--workdir", str(home / "sweep")]


@pytest.fixture(scope="module")
def sweep(command):
    assert main([*command, "--sweep", "train.steps=30,1", "--sweep", "policy.crops=4,1"]) == 0
    folder = Path(command[-1])
    return list(runs_of(folder).values()), folder


def test_a_sweep_shares_the_stages_that_do_not_differ_and_resumes(sweep, command, jiqa_cli):
    (first, other_crops, shorter, _), folder = sweep

    def log(run, stage):
        return [row for row in read_metrics(run) if row["stage"] == stage]  # with its timings, which no two share

    assert log(first, "rank") == log(shorter, "rank") != []
    assert log(first, "train") == log(other_crops, "train") != log(shorter, "train")
    assert len(list((folder / "shared-stages-1").iterdir())) == 1 + 2 * 2
    status, out, err = jiqa_cli(*command, "--sweep", "train.steps=1", "--sweep", "policy.crops=1")
    assert (status, "finished already: 2 of 2" in err) == (0, True)
    assert out.count("| typed.csv | 2 |") == 4


def test_a_shared_stage_gives_the_weights_of_a_run_that_trains_it(sweep, command, tmp_path, jiqa_cli):
    (_, _, shorter, _), _ = sweep
    status, out, _ = jiqa_cli(*command[:-1], tmp_path, "--config.train.steps=1")
    assert (tmp_path / "model/model.safetensors").read_bytes() == (shorter / "model/model.safetensors").read_bytes()

    by_repeat = [[r for r in rows_of((tmp_path / "predictions.csv").read_text()) if r["repeat"] == k] for k in "01"]
    plcc = [-pearsonr(*np.array([[r["label"], r["prediction"]] for r in rows], float).T)[0] for rows in by_repeat]
    assert "(16 images, mean ± standard deviation of 2 splits, PLCC without the logistic)" in out
    assert (status, f"PLCC {np.mean(plcc):.3f} ± {np.std(plcc):.3f}" in out) == (0, True)
    assert {row["distortion"] for row in by_repeat[0]} == {"noise", "'=grain"}
    assert len(rows_of((tmp_path / "test_on.csv").read_text())) == 2 * 40


def srocc_by_repeat(run, distortion=""):
    rows = [row for row in rows_of((run / "predictions.csv").read_text()) if distortion in row["distortion"]]
    repeats = [[(float(r["label"]), float(r["prediction"])) for r in rows if r["repeat"] == k] for k in "01"]
    return np.array([-spearmanr(pairs).statistic for pairs in repeats])  # the labels are DMOS


def test_a_table_agrees_with_scipy_by_type_and_in_its_differences(sweep, jiqa_cli):
    (first, _, shorter, _), _ = sweep
    rows = rows_of(jiqa_cli("table", first, shorter, "--format", "csv", "--by", "distortion")[1])
    own = {row["group"]: row for row in rows if (row["model"], row["data"]) == (shorter.name, "typed.csv")}
    for group, distortion in {"all": "", "noise": "noise", "'=grain": "grain"}.items():
        expected = srocc_by_repeat(shorter, distortion)
        assert [float(own[group][name]) for name in ("srocc", "srocc_std")] == pytest.approx(
            [expected.mean(), expected.std()]
        )
    gap = np.mean(srocc_by_repeat(shorter) - srocc_by_repeat(first))
    assert float(own["all"]["low"]) <= float(own["all"]["difference"]) == pytest.approx(gap)
    assert json.loads(jiqa.table(first, format="json"))["rows"][0]["srocc"] == pytest.approx(
        srocc_by_repeat(first).mean()
    )
    assert "| Model | Data | Splits | =grain | noise | all |" in jiqa.table(first, by="distortion")


def test_a_metric_and_its_exported_scores_get_the_runs_splits(sweep, typed, tmp_path, jiqa_cli):
    (first, *_), _ = sweep
    images = typed.parent / "images"
    scores = ""
    for scene in range(10):
        own = jiqa_cli(
            "score",
            *images.glob(f"{scene}_*"),
            "--ref",
            typed.parent / f"refs/{scene}.png",
            "--model=gmsd",
            "--format=csv",
        )
        scores += own[1].partition("\n")[2] if scores else own[1]
    write_files(tmp_path, {"other.csv": scores})
    rows = rows_of(jiqa_cli("table", first, "--model", "gmsd", "--scores", tmp_path / "other.csv", "--format=csv")[1])
    _, metric, outside = (row for row in rows if row["data"] == "typed.csv")
    assert (metric["model"], outside["model"]) == ("gmsd", "other.csv:gmsd")
    assert float(metric["srocc"]) == float(outside["srocc"]) > 0.8

    tested = [split["data"]["test"] for split in json.loads((first / "splits.json").read_text())]
    values = {"/".join(row["path"].split("/")[-2:]): float(row["score"]) for row in rows_of(scores)}
    labels = {row["image"]: float(row["dmos"]) for row in rows_of(typed.read_text())}
    expected = [spearmanr([(values[name], labels[name]) for name in names]).statistic for names in tested]
    assert float(metric["srocc"]) == pytest.approx(np.mean(expected))

    write_files(tmp_path, {"other.csv": "".join(row for row in scores.splitlines(True) if tested[0][0] not in row)})
    status, _, err = jiqa_cli("table", first, "--scores", tmp_path / "other.csv")
    assert (status, "has no score for 1 test images" in err) == (2, True)
    status, out, _ = jiqa_cli("eval", "--scores", tmp_path / "other.csv", "--data", typed, "--json")
    assert (status, json.loads(out)["n"], json.loads(out)["failed"]) == (1, 39, 1)


def test_a_protocol_gives_a_metric_the_splits_that_training_draws(typed, tmp_path, jiqa_cli):
    keys = {"protocol": "diqam", "seed": 3, "train.steps": 0, "parallel_repeats": 0}
    run = jiqa.fit(brief_config(), typed, tmp_path / "run", keys)
    files = "--predictions", tmp_path / "psnr.csv", "--report", tmp_path / "psnr.html"
    status, out, _ = jiqa_cli(
        "eval", "--model=psnr", "--model=psnr", "--data", typed, "--protocol=diqam", "--seed=3", *files
    )
    ours, theirs = (
        [(r["repeat"], r["image"]) for r in rows_of(f.read_text())] for f in (files[1], run.workdir / "predictions.csv")
    )
    assert (status, ours) == (0, theirs)
    pooled = jiqa.evaluate("psnr", typed, protocol="diqam", seed=3)["pooled"]
    assert f"SROCC {pooled['srocc']:.3f} ± {pooled['std']['srocc']:.3f}" in out
    assert "mean ± standard deviation of 10 splits" in files[3].read_text()


def test_other_splits_get_no_difference_and_the_first_releases_files_are_enough(sweep, typed, tmp_path):
    (first, *_), _ = sweep
    other = jiqa.fit(brief_config(steps=0), typed, tmp_path / "other", {"seed": 1})
    assert "| other splits |" in jiqa.table([first, other])
    old = shutil.copytree(first, tmp_path / "old", ignore=shutil.ignore_patterns("tests.json", "checkpoints"))
    lines = (old / "predictions.csv").read_text().splitlines()
    (old / "predictions.csv").write_text("".join(line.rsplit(",", 2)[0] + "\n" for line in lines))
    new, copied, psnr = (
        row for row in json.loads(jiqa.table([old, first], "psnr", format="json"))["rows"] if row["data"] == "typed.csv"
    )
    assert (new["srocc"], copied["difference"], psnr["srocc"] > 0.8) == (copied["srocc"], 0, True)


def test_every_format_marks_a_model_that_has_seen_its_test_images(sweep):
    (first, *_), _ = sweep
    [splits, other] = (split["data"] for split in json.loads((first / "splits.json").read_text()))
    tested = {*splits["test"], *other["test"]}
    seen = len(tested & set(splits["train"]))
    note = f"trained on {seen} of {len(tested)} test images"
    for form in ("markdown", "latex", "csv"):
        lines = [
            line for line in jiqa.table(first, [first / "model", "psnr"], format=form).splitlines() if note in line
        ]
        assert ["model" in line for line in lines] == [True]
    rows = json.loads(jiqa.table(first, [first / "model", "psnr"], format="json"))["rows"]
    assert [row["seen_in_training"] for row in rows] == [0, seen, 0, 24, 24, 0]  # its test_on holds its training data


@pytest.fixture
def own_split(ratings, tmp_path):
    """A copy of the ratings, with a split column."""
    header, *rows = ratings.read_text().splitlines()
    rows = [f"{row},{'test' if number < 12 else 'train'}" for number, row in enumerate(rows)]
    folder = shutil.copytree(ratings.parent, tmp_path / "data")
    return write_files(folder, {"own.csv": "\n".join([f"{header},split", *rows])}) / "own.csv"


def test_a_tables_own_split_is_one_split_and_edited_images_are_refused(own_split, tmp_path, jiqa_cli):
    out = jiqa_cli("eval", "--model=psnr", "--data", own_split, "--protocol=pqr")[1]
    assert ("n 12 " in out, "±" in out, "splits" in out) == (True, False, False)
    run = jiqa.fit(brief_config(steps=0), own_split, tmp_path / "run", {"repeats": 2})
    assert [row["splits"] for row in json.loads(jiqa.table(run, "psnr", format="json"))["rows"]] == [2, 1]

    for has_scores_file in (True, False):  # the first release wrote none
        if not has_scores_file:
            shutil.rmtree(run.workdir / "repeats")
        assert jiqa_cli("table", run.workdir, "--model=psnr")[0] == 0
        for name in ("images/0_1.png", "refs/1.png"):
            original = (own_split.parent / name).read_bytes()
            write_files(own_split.parent, {name: encoded(photo(number=30))})
            status, out, err = jiqa_cli("table", run.workdir, "--model=psnr")
            assert (status, out, "test images have changed" in err) == (2, "", True)
            write_files(own_split.parent, {name: original})


def test_a_sweep_takes_no_runs_that_differ_in_what_it_does_not_show(own_split, tmp_path, jiqa_cli):
    def sweep(*arguments):
        grid = ["--config=brisque", f"--config.data={own_split}", "--config.svr.method.gammas=0.05"]
        return jiqa_cli("train", *grid, "--workdir", tmp_path / "sweep", *arguments)

    assert sweep("--sweep", "svr.method.costs=4")[0] == 0
    assert "config.seed was 0, and is now 1" in sweep("--sweep", "svr.method.costs=8,4", "--config.seed=1")[2]
    assert "was swept, and is now set" in sweep("--sweep", "seed=1", "--config.svr.method.costs=8")[2]
    assert sweep("--sweep", "svr.method.costs=8")[0] == 0
    write_files(own_split.parent, {"images/9_1.png": encoded(photo(number=30))})
    assert "content of config.data has changed" in sweep("--sweep", "svr.method.costs=16")[2]
    assert list(runs_of(tmp_path / "sweep")) == ["svr.method.costs=8", "svr.method.costs=4"]


def test_a_sweep_goes_on_after_a_run_diverges_and_marks_it(typed, tmp_path, jiqa_cli):
    write_files(tmp_path, {"mine.py": f"def get_config():\n    return {brief_config(steps=4) | {'data': str(typed)}}"})
    folder = tmp_path / "sweep"
    status, out, err = jiqa_cli(
        "train", "--config", tmp_path / "mine.py", "--workdir", folder, "--sweep", "train.optimizer.rate=1e30,1e-3"
    )
    assert (status, "| typed.csv | 0 |  |  | diverged |" in out) == (1, True), err
    rows = json.loads(jiqa.table(folder, "psnr", format="json"))["rows"]
    assert [(row["note"], row["srocc"] is None) for row in rows] == [("", False), ("", False), ("diverged", True)]
    assert all("diverged" in jiqa.table(folder, format=form, by="distortion") for form in ("latex", "csv"))


def test_tracking_a_test_changes_no_weight_and_validation_can_be_reported_in_its_place(typed, tmp_path):
    keys = {"split.validation": 0.2, "train.steps": 9}
    plain = jiqa.fit(brief_config(), typed, tmp_path / "plain", keys | {"report_on": "validation"})
    tracked = jiqa.fit(brief_config(), typed, tmp_path / "tracked", keys | {"train.track_test": "epochs"})
    assert len({(run.workdir / "model/model.safetensors").read_bytes() for run in (plain, tracked)}) == 1
    rows = [row for row in read_metrics(tracked.workdir) if "test_srocc" in row]
    assert [row["step"] for row in rows] == [3, 6, 9]
    assert rows[-1]["test_srocc"] == pytest.approx(tracked.results["srocc"])
    assert "test_srocc against the step" in (tracked.workdir / "report.html").read_text()

    [splits] = json.loads((plain.workdir / "splits.json").read_text())
    assert [row["image"] for row in rows_of((plain.workdir / "predictions.csv").read_text())] == splits["data"][
        "validation"
    ]
    assert "typed.csv (validation)" in jiqa.table([tracked, plain])


def test_tid2013s_subsets_give_their_published_figures(real_data):
    """FSIMc's."""
    rows = [line.split() for line in (real_data / "scores/tid2013/mos_with_names.txt").read_text().splitlines() if line]
    examples = [
        Example(name, "", name[:3].lower(), float(mos), distortion=TYPES[int(name[4:6]) - 1]) for mos, name in rows
    ]
    fsim = np.loadtxt(next((real_data / "scores/tid2013").rglob("FR_IQA_Scores.txt")))[:, 0]
    subsets = agreement(Predictions(examples, fsim, True, subsets=Tid2013.SUBSETS), intervals=False)["subsets"]
    published = {"noise": 0.902, "actual": 0.915, "simple": 0.947, "exotic": 0.841, "new": 0.788, "color": 0.775}
    assert {name: figures["srocc"] for name, figures in subsets.items()} == pytest.approx(published, abs=1e-3)


def test_a_direction_can_be_stated(typed, tmp_path):
    negated = [f"{row['image']},{row['dmos']}" for row in rows_of(typed.read_text())]
    file = write_files(tmp_path, {"tool.csv": "\n".join(["image,score", *negated])}) / "tool.csv"
    assert [jiqa.evaluate(name, typed)["srocc"] for name in (file, f"{file}:direction=lower")] == pytest.approx([-1, 1])
    write_files(tmp_path, {"tool.csv": "\n".join(["image,LPIPS", *negated])})
    assert jiqa.evaluate(f"{file}:score_column=lpips", typed)["srocc"] == pytest.approx(1)


def test_a_list_keeps_its_commas_in_a_sweep():
    assert parse_axes(["stages=finetune,[rank,finetune]", "init=,a"]) == {
        "stages": ["finetune", "[rank,finetune]"],
        "init": ["", "a"],
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--sweep", "seed"], "write each key once"),
        (["--sweep", "seed=1,x"], "config.seed: Expected `int`"),
        (["--sweep", "seed=1", "--config.seed=2"], "both set and swept"),
        (["--config.train.track_test=epochs", "--config.split.test=0"], "has no test images"),
        (["--config.report_on=validation", "--config.split.validation=0"], "no validation images"),
    ],
)
def test_a_mistake_is_named_before_anything_trains(arguments, message, typed, tmp_path, jiqa_cli):
    status, _, err = jiqa_cli(
        "train", "--config=pqr", f"--config.data={typed}", "--workdir", tmp_path / "run", *arguments
    )
    assert (status, message in err, (tmp_path / "run").exists()) == (2, True, False), err
