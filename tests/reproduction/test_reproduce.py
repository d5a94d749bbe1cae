"""`jiqa reproduce`, on generated stand-in databases."""

import csv
import importlib
import json
import re

import numpy as np
import pytest
from scipy.stats import spearmanr

from jiqa.experiment.config_files import load_config
from jiqa.methods.bspiqa import ScenePairs, SingleBranch
from jiqa.reproduction import estimate
from jiqa.reproduction.papers import PAPERS
from jiqa.reproduction.reproducing import parts_of
from tests.browser import shown
from tests.databases import prepare_stand_in
from tests.samples import write_files

SMALL = {"network.name": "shallow", "network.weights": "random", "network.crop": 43}


def items_of(paper):
    return importlib.import_module(f"jiqa.reproduction.papers.{paper}").ITEMS


def flags(keys):
    return [f"--config.{key}={value}" for key, value in keys.items()]


def splitting(recipe):
    settings = load_config(recipe.preset, dict(recipe.keys)).settings
    return settings.data, settings.seed, settings.repeats, settings.split, settings.test_on, settings.distortions


@pytest.mark.parametrize("paper", PAPERS)
def test_every_recipe_is_a_valid_config_and_a_baseline_has_its_methods_splits(paper):
    for item in items_of(paper).values():
        for recipe in set(item.recipes()):
            assert load_config(recipe.preset, dict(recipe.keys)).settings.stages
        rows = getattr(item, "rows", {})
        for row, baseline in getattr(item, "baselines", {}).items():
            for column in rows.get(row, {}).keys() & rows.get(baseline, {}).keys():
                ours, theirs = rows[row][column].recipe, rows[baseline][column].recipe
                assert (ours != theirs, splitting(ours)) == (True, splitting(theirs))


def test_bspiqas_baselines_regress_with_one_branch():
    for preset, first in {"isiqa_resnet18": SingleBranch, "isiqa_rankiqa": ScenePairs}.items():
        stages = load_config(f"bspiqa:{preset}", {}).sections
        assert [type(stages[name].method) for name in ("pretrain", "finetune")] == [first, SingleBranch]


def test_a_page_has_our_figure_beside_the_papers_and_says_why_others_are_empty(ratings, tmp_path, jiqa_cli):
    keys = SMALL | {"finetune.method.batch": 8, "policy.crops": 2, "split.test": 0.5, "pooling.by": "mean"}
    table = write_files(ratings.parent, {"<b>live.csv": ratings.read_bytes()}) / "<b>live.csv"
    command = "reproduce", "rankiqa", "cpu", "figure2", "--out", tmp_path, f"--data=live={table}", "--budget=0.1"
    status, out, err = jiqa_cli(*command, *flags(keys))
    assert status == 0, err
    stored = json.loads((tmp_path / "rankiqa.json").read_text())
    cells = stored["items"]["cpu"]["rows"]
    [run] = stored["runs"].values()
    rows = list(csv.DictReader((tmp_path / "runs" / run / "predictions.csv").read_text().splitlines()))
    srocc = [
        -spearmanr([(float(r["label"]), float(r["prediction"])) for r in rows if r["repeat"] == k])[0] for k in "012"
    ]
    assert cells["Direct fine-tuning"]["noise"]["srocc"] == pytest.approx(np.mean(srocc))
    assert f"Direct fine-tuning, all: {np.mean(srocc):.3f} ± {np.std(srocc):.3f}" in out
    assert "2 of 16 cells and plots are filled" in out

    text = shown(tmp_path / "rankiqa.html").text
    for part in ("paper: 0.981 / 0.982", "It needs waterloo. Add --data", "has no test images of blur", "0.1 times"):
        assert part in text
    assert "<b>live.csv stands in for live" in text
    assert "finished  rankiqa:cpu data=live/realigned" in jiqa_cli(*command, *flags(keys), "--dry-run")[1]


def test_a_dry_run_lists_the_runs_what_they_lack_and_their_time(tmp_path, tfds_home, jiqa_cli):
    status, out, _ = jiqa_cli(
        "reproduce", "pqr", "table2", "--out", tmp_path / "out", f"--data=clive={tmp_path}", "--dry-run"
    )
    assert (status, list(tmp_path.iterdir())) == (0, [])
    assert re.search(r"\d+ (min|hours|days)  pqr:clive track_test=epochs", out)
    listed = re.findall(r"^ *\S+ (?:min|hours|days)  pqr:(clive\w*)", out, re.MULTILINE)
    assert set(listed) == {"clive", "clive_alexnet", "clive_s_cnn"}
    assert "7 run(s) can be made" in out  # two losses for each network, and BRISQUE


@pytest.mark.parametrize(("preset", "published"), [("rankiqa:live", 15.47e9), ("rrlriqa:live", 4.09e9)])
def test_the_estimate_counts_the_products_that_torchvision_lists(preset, published):
    network = load_config(preset, {}).settings.network.build()
    assert estimate._forward(network, 224, (224, 224)) / 2 == pytest.approx(published, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pqrr"], "Did you mean 'pqr'?"),
        (["pqr", "table9"], "Choose from: table2"),
        (["pqr", "--data=clvie=."], "Did you mean 'clive'?"),
        (["pqr", "--data=clive=absent"], "no such file or folder"),
        (["pqr", "--config.repeat=1"], "Did you mean 'repeats'?"),
        (["pqr", "--budget=0"], "Give a factor above 0"),
        (["bspiqa"], "It needs isiqa and kadid10k"),
        (["diqam"], "would overwrite"),
    ],
)
def test_a_mistake_is_named_before_anything_trains(arguments, message, tmp_path, tfds_home, jiqa_cli):
    write_files(tmp_path, {"diqam.json": "my notes"})
    status, _, err = jiqa_cli("reproduce", *arguments, "--out", tmp_path)
    assert (status, message in err, (tmp_path / "runs").exists()) == (2, True, False), err


# Small networks and batches, wherever an item does not choose its own.
BRIEF = {
    "rankiqa": {
        **{f"rank.method.{key}": 1 for key in ("blocks", "sources_per_block", "held_out_blocks")},
        **{**SMALL, "finetune.method.batch": 4, "policy.crops": 1},
    },
    "rrlriqa": SMALL | {"train.method.episodes": 1, "policy.crops": 1},
    "diqam": {"train.method.small": True, "train.method.patches": 2, "policy.crops": 2},
    "bspiqa": SMALL | {f"{stage}.method.size": "43,43" for stage in ("pretrain", "finetune")},
    "pqr": {
        **{**SMALL, "train.method.batch": 4, "train.method.map_crops": 32, "policy.stride": 128},
        # On S_CNN's scale of 0-255 and at its rate, the network that stands in for it would diverge.
        **{"network.preprocessing.std": "1,1,1", "train.optimizer.rate": 1e-4},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(("epochs", "expected"), [(0.5, [0.5]), (2.5, [1, 2, 2.5])])
def test_a_curve_ends_where_its_run_does_within_an_epoch(epochs, expected, ratings, tmp_path, tfds_home, jiqa_cli):
    keys = BRIEF["pqr"] | {"repeats": 1, "train.epochs": 10 * epochs, "train.method.crops_per_image": 1}
    command = "reproduce", "pqr", "figure6", "--out", tmp_path, f"--data=clive={ratings}", "--budget=0.1"
    status, _, err = jiqa_cli(*command, *flags(keys))
    assert (status, "training crops (map_crops)" in err) == (0, True), err
    panel = json.loads((tmp_path / "pqr.json").read_text())["items"]["figure6"]["panels"]["CLIVE"]
    assert [epoch for epoch, _ in panel["points"]["ResNet-50 PQR"]] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("paper", PAPERS)
def test_every_cell_and_plot_of_a_paper_is_filled(paper, tmp_path, tfds_home, monkeypatch, jiqa_cli):
    items = {name: item for name, item in items_of(paper).items() if not item.is_shortened}
    needed = set()
    for recipe in {recipe for item in items.values() for recipe in item.recipes()}:
        settings, sections = load_config(recipe.preset, dict(recipe.keys))
        needed |= {
            settings.data,
            settings.sources,
            *settings.test_on,
            *(getattr(s, "data", "") for s in sections.values()),
        }
    for name in needed - {""}:
        prepare_stand_in(name, tmp_path, monkeypatch, levels=3, all_types=paper in {"rankiqa", "diqam"})
    keys = BRIEF[paper] | {"repeats": 1}
    status, out, err = jiqa_cli("reproduce", paper, "--out", tmp_path, "--budget=2e-4", *flags(keys))
    assert status == 0, err

    filled = json.loads((tmp_path / f"{paper}.json").read_text())["items"]
    parts = list(parts_of(filled))
    assert list(filled) == list(items)
    assert [part for part in parts if "empty" in part or part.get("gaps")] == []
    assert f"{len(parts)} of {len(parts)} cells and plots are filled" in out
    panels = sum(len(getattr(item, "panels", ())) for item in items.values())
    assert (tmp_path / f"{paper}.html").read_text().count('<img src="data:image') == panels > 0
