"""The script behind the table of docs/results.md."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import spearmanr

from benchmarks import reproduce
from jiqa.experiment.config_files import load_config

PATHS = {"clive": "clive", "live_blur": "blur.csv", "sources": "photos"}


@pytest.mark.parametrize("name", reproduce.ROWS)
def test_a_baseline_has_its_methods_splits_and_differs_from_it(name):
    row = reproduce.ROWS[name]
    method, *baselines = (load_config(row.config, keys).as_plain_values() for keys in row.runs(PATHS).values())
    assert "shortened" in method["about"]
    for baseline in baselines:
        assert {key for key in method if method[key] != baseline[key]} in ({"train"}, {"finetune"}, {"stages"})


def test_the_page_has_every_row_with_the_steps_that_it_takes():
    page = (Path(__file__).parents[1] / "docs/results.md").read_text()
    for name, row in reproduce.ROWS.items():
        settings, sections = load_config(row.config, row.runs(PATHS)["method"])
        steps = " + ".join(f"{sections[stage].steps:,}" for stage in settings.stages)
        assert f"| `{name}` | {steps} |" in page


def srocc_by_repeat(workdir):
    rows = list(csv.DictReader((workdir / "predictions.csv").read_text().splitlines()))
    repeats = [[(float(r["label"]), float(r["prediction"])) for r in rows if r["repeat"] == n] for n in "01"]
    return np.array([-spearmanr(pairs).statistic for pairs in repeats])  # the labels are DMOS


def test_a_row_agrees_with_scipy_on_the_runs_predictions(ratings, tmp_path, monkeypatch, capsys):
    keys = "data={live_blur} repeats=2 split.test=0.5 split.validation=0 network.crop=48 finetune.method.pairs=4"
    monkeypatch.setattr(reproduce, "ROWS", {"tiny": reproduce.Row("bspiqa", keys, "finetune.optimizer.rate=1e-9")})
    monkeypatch.setattr("sys.argv", ["reproduce", str(tmp_path), "--live-blur", str(ratings), "--shorten", "0.02"])
    reproduce.main()
    name, steps, *cells = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    ours, theirs, (gap, low, high) = (list(map(float, re.findall(r"[-+]?\d\.\d+", cell))) for cell in cells)
    method, baseline = (srocc_by_repeat(tmp_path / "tiny" / run) for run in ("method", "baseline"))
    assert (name, steps) == ("`tiny`", "20")
    assert ours == pytest.approx([np.median(method), *method], abs=1e-3)
    assert theirs == pytest.approx([np.median(baseline), *baseline], abs=1e-3)
    assert gap == pytest.approx(np.mean(method - baseline), abs=1e-3)
    assert cells[-1].endswith("held" if low > 0 else "failed" if high < 0 else "undecided")


@pytest.mark.parametrize(("row", "cause"), [("rankiqa", "rankiqa needs --live-blur"), ("pqr", "there is no row 'pqr'")])
def test_a_mistake_is_named_before_anything_trains(row, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["reproduce", str(tmp_path / "out"), "pqr_s_cnn", row, "--sources", "photos"])
    with pytest.raises(SystemExit):
        reproduce.main()
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
