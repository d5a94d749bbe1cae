"""Converts what earlier releases stored to today's form. Each function takes and gives plain JSON values.

They are called when a file is opened, so no other module knows of an earlier form. Nothing on disk is changed.
"""

import copy
import csv
import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

_FIRST_OUTPUT = {"name": "first_output"}
_PLAIN_METHODS = {"rankiqa.ranking", "rankiqa.regression", "rrlriqa.listwise", "brisque.svr", "niqe.pristine"}
_LEAST_SPREADS = {2: 0.0, 3: 1.0}  # all that told the later versions of photo.ridge apart


def model_description(fields: dict[str, Any], version: int) -> dict[str, Any]:
    """A model.json. Format 1 named the training method, where format 2 has a readout and options."""
    fields = dict(fields)
    if version == 1:
        fields["readout"], fields["options"] = _readout_and_options(fields.pop("method"))
    if fields["readout"]["name"] == "less_faults":  # the first photo models had neither of these
        fields["readout"] = {"tolerances": [0.0] * 6, "power": 1.0} | fields["readout"]
    return fields


def _readout_and_options(method: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    name = method["name"]
    if name in _PLAIN_METHODS or (name == "pqr.probabilistic" and method["scalar"]):
        return _FIRST_OUTPUT, {}
    if name == "probe.ridge":
        return {"name": "above_zero"}, {}
    if name == "diqam.patches":
        options = {key: method[key] for key in ("weighted", "full_reference", "fusion", "small")}
        return {"name": "weighted"} if method["weighted"] else _FIRST_OUTPUT, options
    if name == "bspiqa.pairs":
        return _FIRST_OUTPUT if method["score_weight"] else {"name": "rank_head"}, {"rank_head": True}
    if name == "pqr.probabilistic":
        fit = {key: method["fit"][key] for key in ("anchors", "slopes", "intercept")}
        return {"name": "anchors", **fit}, {"outputs": method["anchors"]}
    return {"name": name}, {}  # a user's own method, whose readout can be registered under its name


def run_record(record: dict[str, Any]) -> dict[str, Any]:
    """A work directory's config.json. The config of a recipe that was removed is left as it is, and will not parse."""
    record = copy.deepcopy(record)
    config = record["config"]
    methods = [section["method"] for section in config.values() if isinstance(section, dict) and "method" in section]
    for method in methods:
        if method["name"] == "photo.ridge" and method.get("version") in _LEAST_SPREADS:
            method["least_spread"] = _LEAST_SPREADS[method.pop("version")]
        if method["name"] == "pqr.probabilistic" and "fit" in method:
            del method["fit"]  # it had no effect
            if config["network"]["weights"] == "alexnet.safetensors":  # which stood for torchvision's
                config["network"]["weights"] = "torchvision:alexnet"
    return {"start": {}, "code": {}} | record


def predates_tests_file(workdir: Path) -> bool:
    """Whether the run was finished by 0.1.0, which kept its tests in a predictions.csv of five columns."""
    return (workdir / "results.json").is_file() and not (workdir / "tests.json").exists()


def run_tests(workdir: Path, config: dict[str, Any]) -> dict[str, Any]:
    """A finished run's tests.json."""
    if not predates_tests_file(workdir):
        return dict(json.loads((workdir / "tests.json").read_bytes()))
    return {"format_version": 1, "tests": _tests_from_predictions(workdir, config)}


def _tests_from_predictions(workdir: Path, config: dict[str, Any]) -> dict[str, Any]:
    """Only the held-out predictions were kept. Their direction shows in the sign of the reported SROCC."""
    from scipy.stats import rankdata  # slow to import

    images: dict[tuple[str, str, float], int] = {}
    repeats = defaultdict(list)
    with (workdir / "predictions.csv").open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            label = float(row["label"])
            number = images.setdefault((row["image"], row["scene"], label), len(images))
            repeats[row["repeat"]].append((number, float(row["prediction"]), label))
    if not repeats:
        return {}
    stored = []
    agreement = 0.0
    reported = json.loads((workdir / "results.json").read_bytes())["repeats"]
    for figures, rows in zip(reported, repeats.values(), strict=True):
        numbers, predictions, labels = map(list, zip(*rows, strict=True))
        stored.append({"images": numbers, "predictions": predictions, "in_label_units": None})
        if figures["srocc"]:
            agreement += figures["srocc"] * np.corrcoef(rankdata(predictions), rankdata(labels))[0, 1]
    same_direction = bool(agreement >= 0)
    held_out = {
        "data": config["data"],
        "higher_is_better": same_direction == (config["network"]["name"] != "niqe"),
        "same_direction": same_direction,
        "subsets": {},
        "images": [[*image, "", []] for image in images],
        "repeats": stored,
    }
    return {"": held_out}
