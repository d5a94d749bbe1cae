"""python -m benchmarks.reproduce OUT [ROW...] --clive DATA --live-blur TABLE --sources FOLDER

Runs the papers' table of docs/results.md, with a work directory under OUT for each run. The same command resumes.
"""

import argparse
import csv
import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jiqa
from jiqa.data.naming import open_scored
from jiqa.data.tables.options import TableOptions
from jiqa.engine.process import tune_process
from jiqa.evaluation.agreement import Scored, difference
from jiqa.experiment.config_files import load_config
from jiqa.experiment.run import run_experiment
from jiqa.experiment.testing import evaluate


class Row(NamedTuple):
    config: str
    keys: str  # overrides, in which {clive}, {live_blur} and {sources} stand for the options
    baseline: str = ""  # the further overrides that make the paper's baseline


ROWS = {
    "pqr_resnet50": Row("pqr:cpu", "data={clive} repeats=3", "train.method.scalar=true"),
    "pqr_s_cnn": Row("pqr:cpu_s_cnn", "data={clive} repeats=3", "train.method.scalar=true"),
    "wadiqam_nr": Row("diqam:cpu", "data={clive}", "train.method.weighted=false"),
    "wadiqam_fr": Row("diqam:cpu", "data={live_blur} train.method.full_reference=true budget=0.2"),
    "rankiqa": Row("rankiqa:cpu", "data={live_blur} sources={sources} repeats=3", "stages=finetune"),
    "rrlriqa": Row("rrlriqa:cpu", "sources={sources} test_on={live_blur}", "train.method.objective=regress_vsi"),
    "bspiqa": Row("bspiqa:cpu", "data={live_blur} repeats=3 budget=0.25", "finetune.method.rank_weight=0"),
}
_CLAIM = {"better": "held", "worse": "failed", "undecided": "undecided"}


def train_and_test(name: str, keys: dict[str, str], workdir: Path) -> tuple[str, Scored]:
    """The SROCC with its spread, and the test predictions of all splits together."""
    results = run_experiment(load_config(name, keys), workdir)
    dataset = open_scored(keys.get("test_on") or keys["data"], TableOptions())
    if "test_on" in keys:
        [results] = results["test_on"].values()
        scored = evaluate(jiqa.load(workdir), dataset, intervals=False).scored
    else:
        examples = {example.name: example for example in dataset.examples}
        with (workdir / "predictions.csv").open(encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file))
        tested = [replace(examples[row["image"]], split=row["repeat"]) for row in rows]
        scored = Scored(tested, np.array([float(row["prediction"]) for row in rows]), bool(dataset.higher_is_better))
    first, *others = results["repeats"]
    each = ", ".join(f"{split['srocc']:.3f}" for split in results["repeats"])
    spread = each if others else "{:.3f} to {:.3f}".format(*first["intervals"]["srocc"])
    return f"{results['srocc']:.3f} ({spread})", scored


def measure(name: str, paths: dict[str, str], out: Path, shorten: float = 1.0) -> list[str]:
    """The row's cells. In brackets are the splits' figures, or for a single one its 95% interval."""

    def run(keys: str, folder: str) -> tuple[str, Scored]:
        overrides = {key: value.format(**paths) for key, value in (pair.split("=") for pair in keys.split())}
        overrides["budget"] = json.dumps(shorten * float(overrides.get("budget", 1)))
        return train_and_test(row.config, overrides, out / name / folder)

    row = ROWS[name]
    figure, method = run(row.keys, "method")
    if not row.baseline:
        return [name, figure, "", ""]
    baseline_figure, baseline = run(f"{row.keys} {row.baseline}", "baseline")
    gap = difference(method, baseline)
    interval = "{:+.3f} ({:+.3f} to {:+.3f}): ".format(gap["srocc"], *gap["interval"]) if gap["interval"] else ""
    return [name, figure, baseline_figure, interval + _CLAIM[gap["verdict"]]]


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("rows", nargs="*", default=list(ROWS), help=f"from {', '.join(ROWS)}; default: all")
    parser.add_argument("--clive", default="clive", help="clive:PATH, unless it is prepared")
    parser.add_argument("--live-blur", help="a table of LIVE's blurred images, with their references")
    parser.add_argument("--sources", help="the folder of CID22's photographs")
    parser.add_argument("--shorten", type=float, default=1.0, help="a factor on every run's budget")
    options = parser.parse_args()
    paths = {name: path for name in ("clive", "live_blur", "sources") if (path := vars(options)[name])}
    for name in options.rows:
        if name not in ROWS:
            parser.error(f"there is no row '{name}'. Choose from {', '.join(ROWS)}.")
        for missing in {"live_blur", "sources"} - set(paths):
            if f"{{{missing}}}" in ROWS[name].keys:
                parser.error(f"{name} needs --{missing.replace('_', '-')}.")
    logging.basicConfig(format="%(message)s", force=True)
    logging.getLogger("jiqa").setLevel(logging.INFO)
    tune_process()
    print("| Row | SROCC | The baseline's | Paired difference, and the paper's claim |\n|---|---|---|---|")
    for name in options.rows:
        print(f"| {' | '.join(measure(name, paths, options.out, options.shorten))} |", flush=True)


if __name__ == "__main__":
    main()
