"""RankIQA's sampling study, shortened to the demonstration's network: held-out loss against time spent training.

`ratio` is the time in which the other way reaches its lowest loss, over the time in which all pairs reach that loss.
"""

import json
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.harness.timing import Options, Row
from jiqa.cli.process import keep_compilations
from jiqa.experiment.config_files import load_config
from jiqa.experiment.run import run_experiment

CASES = {"random": "random pairs", "hard": "hard mining"}
_STEPS, _EVERY, _IMAGES = 1000, 50, 48


@cache
def learning_curve(sampling: str, seed: int, sources: str) -> np.ndarray:
    """[points, 2] of seconds and loss, without compiling or validating."""
    keys = {"seed": seed, "sources": sources or "skimage", "rank.method.sampling": sampling, "rank.steps": _STEPS}
    keys |= {"rank.log_every": 1, "rank.validate_every": _EVERY, "rank.method.held_out_blocks": 25}
    with tempfile.TemporaryDirectory() as folder:
        run_experiment(load_config("rankiqa", {key: str(value) for key, value in keys.items()}), Path(folder))
        rows = [json.loads(line) for line in Path(folder, "metrics.jsonl").read_text().splitlines()][1:]
    step_seconds = _IMAGES / np.median([row["images_per_second"] for row in rows])  # most steps meet no validation
    return np.array([[row["step"] * step_seconds, row["validation_loss"]] for row in rows if "validation_loss" in row])


def run(case: str, options: Options) -> Iterator[Row]:
    keep_compilations()
    ways = ["all", case]
    rounds = [[learning_curve(way, seed, options.images) for way in ways] for seed in range(options.rounds)]
    curves = dict(zip(ways, np.mean(rounds, axis=0), strict=True))
    their_seconds, lowest = curves[case][curves[case][:, 1].argmin()]
    reached = curves["all"][curves["all"][:, 1] <= lowest, 0]
    seconds = reached[0] if len(reached) else curves["all"][-1, 0]
    yield {
        "case": case,
        "dtype": "float32",
        "peer": CASES[case],
        "ratio": their_seconds / seconds if len(reached) else 0.0,
        "seconds": seconds,
        "peer_seconds": their_seconds,
        "curves": {"all pairs": curves["all"].tolist(), CASES[case]: curves[case].tolist()},
        "note": f"lowest held-out loss {curves['all'][:, 1].min():.3f}, against {lowest:.3f}",
    }
