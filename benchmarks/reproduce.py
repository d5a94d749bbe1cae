"""python -m benchmarks.reproduce OUT [ROW...] --clive DATA --live-blur TABLE --sources FOLDER

Runs the papers' table of docs/results.md, with a work directory under OUT for each run. The same command resumes.
"""

import argparse
import csv
import logging
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jiqa
from jiqa.cli.process import tune_process
from jiqa.data.dataset import Dataset, Example
from jiqa.data.naming import open_scored
from jiqa.data.tables.options import TableOptions
from jiqa.engine.logs import read_metrics
from jiqa.evaluation.agreement import Scored, mean_difference
from jiqa.experiment.config_files import load_config
from jiqa.experiment.run import run_experiment
from jiqa.experiment.testing import evaluate
from jiqa.files import spreadsheet_text


class Row(NamedTuple):
    config: str
    keys: str  # overrides, in which {clive}, {live_blur} and {sources} stand for the options
    baseline: str = ""  # the further overrides that make the paper's baseline

    def runs(self, paths: dict[str, str]) -> dict[str, dict[str, str]]:
        """The overrides of the method, and of any baseline."""
        keys = {"method": self.keys} | ({"baseline": f"{self.keys} {self.baseline}"} if self.baseline else {})
        return {
            name: {key: value.format(**paths) for key, value in (pair.split("=") for pair in text.split())}
            for name, text in keys.items()
        }


ROWS = {
    "pqr_resnet50": Row("pqr:cpu", "data={clive} repeats=3", "train.method.scalar=true"),
    "pqr_s_cnn": Row("pqr:cpu_s_cnn", "data={clive} repeats=3", "train.method.scalar=true"),
    "wadiqam_nr": Row("diqam:cpu", "data={clive}", "train.method.weighted=false"),
    "wadiqam_fr": Row("diqam:cpu_full_reference", "data={live_blur}"),
    "rankiqa": Row("rankiqa:cpu_blur", "data={live_blur} sources={sources} repeats=3", "stages=finetune"),
    "rrlriqa": Row("rrlriqa:cpu", "sources={sources} test_on={live_blur}", "train.method.objective=regress_vsi"),
    "bspiqa": Row("bspiqa:cpu", "data={live_blur} repeats=3", "finetune.method.rank_weight=0"),
}
_CLAIM = {"better": "held", "worse": "failed", "undecided": "undecided"}


class Run(NamedTuple):
    results: dict[str, Any]  # on the data that it is tested on
    tests: list[Scored]  # one for each split
    steps: list[int]  # one for each stage

    @property
    def figure(self) -> str:
        """In brackets are the splits' figures, or for a single one its 95% interval."""
        splits = self.results["repeats"]
        if self.results["srocc"] is None:
            return "none"
        if len(splits) == 1 and splits[0]["intervals"]:
            return "{:.3f} ({:.3f} to {:.3f})".format(self.results["srocc"], *splits[0]["intervals"]["srocc"])
        return "{:.3f} ({})".format(self.results["srocc"], ", ".join(f"{split['srocc']:.3f}" for split in splits))


def train_and_test(name: str, keys: dict[str, str], dataset: Dataset, workdir: Path) -> Run:
    results = run_experiment(load_config(name, keys), workdir)
    steps = list({row["stage"]: row["step"] for row in read_metrics(workdir)}.values())
    if "test_on" in keys:
        [results] = results["test_on"].values()
        return Run(results, [evaluate(jiqa.load(workdir), dataset, intervals=False).scored], steps)
    return Run(results, _read_predictions(workdir / "predictions.csv", dataset), steps)


def _read_predictions(path: Path, dataset: Dataset) -> list[Scored]:
    examples = {spreadsheet_text(example.name): example for example in dataset.examples}
    repeats: dict[str, dict[Example, float]] = defaultdict(dict)
    with path.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            repeats[row["repeat"]][examples[row["image"]]] = float(row["prediction"])
    return [Scored(list(it), np.array(list(it.values())), bool(dataset.higher_is_better)) for it in repeats.values()]


def measure(name: str, paths: dict[str, str], out: Path, shorten: float = 1.0) -> list[str]:
    """The row's cells."""
    runs = ROWS[name].runs(paths)
    # Opened once, since examples pair up only within one opening of a database.
    dataset = open_scored(runs["method"].get("test_on") or runs["method"]["data"], TableOptions())
    method, *baselines = (
        train_and_test(ROWS[name].config, keys | {"budget": str(shorten)}, dataset, out / name / folder)
        for folder, keys in runs.items()
    )
    cells = [f"`{name}`", " + ".join(f"{steps:,}" for steps in method.steps), method.figure]
    if not baselines:
        return [*cells, "", ""]
    [baseline] = baselines
    gap = mean_difference(list(zip(method.tests, baseline.tests, strict=True)))
    interval = "{:+.3f} ({:+.3f} to {:+.3f}): ".format(gap["srocc"], *gap["interval"]) if gap["interval"] else ""
    return [*cells, baseline.figure, interval + _CLAIM[gap["verdict"]]]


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
    print("| Row | Steps | SROCC | The baseline's | The difference, and the paper's claim |\n|---|---|---|---|---|")
    for name in options.rows:
        print(f"| {' | '.join(measure(name, paths, options.out, options.shorten))} |", flush=True)


if __name__ == "__main__":
    main()
