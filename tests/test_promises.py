"""Programs that were written against a release keep working, and what they stored still opens.

A line leaves fixtures/interface.txt only with its upgrade step in the changelog. A fixture is never made again.
"""

import argparse
import csv
import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import msgspec
import numpy as np
import pytest
import safetensors.numpy
from flax.traverse_util import flatten_dict

import jiqa
from jiqa.cli import _COMMANDS
from jiqa.datasets.databases import open_database
from jiqa.experiment.config import Settings
from jiqa.experiment.config_files import load_config
from jiqa.experiment.presets import shipped_configs, shipped_presets
from jiqa.experiment.workdir import default_workdir
from jiqa.images.loading import load_image
from jiqa.methods import METHODS
from jiqa.methods.bspiqa import ScenePairs
from jiqa.methods.diqam import PatchRegression
from jiqa.methods.fitted import FITTERS
from jiqa.methods.pqr import Probabilistic
from jiqa.models.architecture import Architecture
from jiqa.models.variables import variable_shapes
from jiqa.scoring.readouts import READOUTS
from jiqa.scoring.shipped import read_fault_finder
from jiqa.support import migrate
from jiqa.support.files import write_json
from jiqa.training.logs import read_metrics
from jiqa.training.repeat import Plans
from jiqa.training.stage import Stage
from tests.samples import photo, write_files

FIXTURES = Path(__file__).parent / "fixtures"
PACKAGES = (jiqa, jiqa.distortions, jiqa.losses, jiqa.metrics, jiqa.models, jiqa.parts)
LEARNERS = {name: kind for name, kind in {**METHODS, **FITTERS}.items() if kind.__module__.startswith("jiqa.")}
HOOKS = {  # what users override or call
    "Method": "sampler objective network_options",
    "RatedMethod": "loss",
    "Objective": "loss validate targets pooled",
    "Readout": "score weight",
    "RandomCrops": "__init__",
}
FORMAT_1_RUN = [
    *("train", "--config", "rankiqa", "--config.network.crop=43", "--config.policy.crops=4"),
    *("--config.stages=finetune", "--config.finetune.steps=12", "--config.finetune.method.batch=10"),
    "--config.finetune.optimizer.schedule.warmup=2",
]


def arguments(name, function):
    """A line for each, so that adding one changes no line."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name not in {"self", "parent", "name"}:
            default = (
                ""
                if parameter.default is parameter.empty
                else f"={getattr(parameter.default, '__name__', parameter.default)}"
            )
            yield f"{name}({'*' if parameter.kind is parameter.KEYWORD_ONLY else place}: {parameter.name}{default})"


def config_keys(prefix, described):
    for field in getattr(described, "fields", ()):
        yield f"{prefix}.{field.encode_name}"
        yield from config_keys(f"{prefix}.{field.encode_name}", field.type)


def interface():
    for package in PACKAGES:
        for name in package.__all__:
            yield (full := f"{package.__name__}.{name}")
            if (value := getattr(package, name)) is jiqa.Run:
                yield from (f"Run.{member}" for member in ("results", "scorer", "workdir"))
            elif value is jiqa.Scorer:  # only `load` makes one, and its documented attributes are the public ones
                yield from (
                    f"Scorer.{each.name}" for each in dataclasses.fields(value) if f" {each.name}: " in value.__doc__
                )
            elif inspect.isfunction(inspect.unwrap(value)) or dataclasses.is_dataclass(value):
                yield from arguments(full, value)
    for kind, names in HOOKS.items():
        for name in names.split():
            yield from arguments(f"jiqa.parts.{kind}.{name}", getattr(getattr(jiqa.parts, kind), name))
    for name in ("__call__", "details", "loss", "quality_map"):
        yield from arguments(f"Scorer.{name}", getattr(jiqa.Scorer, name))
    for name, command in _COMMANDS.items():
        command.add_arguments(parser := argparse.ArgumentParser())
        yield from (f"jiqa {name} {(action.option_strings or [action.metavar])[-1]}" for action in parser._actions)
    yield from (f"--config {name}" for name in ("default:", "default:clive", "fast:") if load_config(name, {}))
    yield from (f"--config {name}:{preset}" for name in shipped_configs() for preset in ["", *shipped_presets(name)])
    for prefix, record in {"config": Settings, "STAGE": Stage, **LEARNERS}.items():
        yield from config_keys(prefix, msgspec.inspect.type_info(record))


def test_the_public_interface_is_the_pinned_one():
    assert sorted(interface()) == (FIXTURES / "interface.txt").read_text().splitlines()


def test_a_model_of_format_1_gives_its_scores():
    scores = jiqa.load(FIXTURES / "format-1/model")([photo(), photo(90, 70, 11)])
    np.testing.assert_allclose(scores, [41.2637, 36.8566], atol=1e-3)


def plans_of_the_first_release(plans, start, stop):
    """Its random draws, which are no part of a format. With them, the run must end exactly as it did then."""
    import grain

    sampler = plans._sampler
    order = grain.MapDataset.range(sampler.item_count).seed(plans._seed).shuffle().repeat(100)
    steps = order.batch(sampler.items_per_step).random_map(lambda items, rng: (items, int(rng.integers(2**63))))
    items, seeds = zip(*(steps[step] for step in range(start, stop)), strict=True)
    places = [[np.random.default_rng([seed, n]).random((1, 2)) for n in range(len(items[0]))] for seed in seeds]
    return sampler.plan_at(np.array(items), np.array(places))


@pytest.mark.cpu_only
def test_a_run_of_format_1_resumes_to_its_model(ratings, tmp_path, monkeypatch, jiqa_cli):
    monkeypatch.setattr(Plans, "between", plans_of_the_first_release)
    workdir = shutil.copytree(FIXTURES / "format-1/stopped", tmp_path / "run")
    status, _, err = jiqa_cli(*FORMAT_1_RUN, f"--config.data={ratings}", "--workdir", workdir)
    assert (status, "resuming after step 6 of 12" in err) == (0, True), err
    assert jiqa.load(workdir)(photo()) == pytest.approx(jiqa.load(FIXTURES / "format-1/model")(photo()), abs=0.01)


@pytest.mark.cpu_only
def test_a_run_that_was_killed_under_dd270fe_resumes_from_the_same_command(ratings, tmp_path, monkeypatch, jiqa_cli):
    monkeypatch.chdir(shutil.copytree(ratings.parent, tmp_path / "home"))
    shutil.copytree(FIXTURES / "dd270fe/killed", "runs")
    keys = ["finetune.checkpoint_every=6", "split.validation=0.2", "finetune.keep=best_epoch", "data=ratings.csv"]
    status, _, err = jiqa_cli(*FORMAT_1_RUN[:-1], *(f"--config.{key}" for key in keys))
    assert (status, "resuming after step 6 of 12" in err, "keeping step 3 of 12" in err) == (0, True, True), err
    assert read_metrics(Path("runs/rankiqa-14549d"))[-1]["loss"] == pytest.approx(1.27322, rel=1e-3)  # as unbroken
    assert jiqa.load("runs/rankiqa-14549d")(photo()) == pytest.approx(60.656, abs=0.01)


def unpacked(recipe, folder):
    """The model that dd270fe saved, byte for byte: reading it checks the hash. tests/fixtures/README.md says more."""
    fixture = FIXTURES / "dd270fe/recipes" / recipe
    architecture = msgspec.convert(json.loads((fixture / "model.json").read_text())["architecture"], Architecture)
    network = architecture.build()
    variables = jiqa.models.load_pretrained(network, variable_shapes(network, architecture.crop), architecture.weights)
    if network.takes_sheets:
        variables["params"]["faults"] = read_fault_finder()
    tensors = flatten_dict(variables, sep="/")
    fitted = safetensors.numpy.load_file(fixture / "fitted.safetensors")
    precision = np.float16 if recipe == "photo_lite-v2" else np.float32  # it started from a model that was shipped so
    backbone = {name: np.float32(np.asarray(tensors[name], precision, "C")) for name in tensors.keys() - fitted.keys()}
    safetensors.numpy.save_file(backbone | fitted, folder / "model.safetensors")
    shutil.copy(fixture / "model.json", folder)
    return folder


@pytest.mark.parametrize(
    ("recipe", "scores"),
    [
        ("fast", [96.0625, 117.0124]),
        ("default", [98.4434, 61.9801]),
        ("photo_lite-v1", [96.8818, 208.1205]),
        ("photo_lite-v2", [90.5674, 138.5505]),
        ("photo-v1", [89.8951, 97.2811]),
        ("photo_lite", [84.5147, 104.7289]),
    ],
)
def test_a_model_from_a_recipe_of_dd270fe_gives_its_scores(recipe, scores, tmp_path):
    scorer = jiqa.load(unpacked(recipe, tmp_path))
    np.testing.assert_allclose(scorer([photo(), photo(300, 400, 1)]), scores, atol=0.01)


def test_a_photo_model_without_tolerances_has_none():
    fields = migrate.model_description({"readout": {"name": "less_faults", "costs": [2.0] * 6}}, version=2)
    readout = msgspec.convert(fields["readout"], READOUTS["less_faults"])
    assert readout.score(np.array([0.8, 0, *[-99] * 12])) == pytest.approx(0.8 * 0.5**2)


@pytest.fixture
def home(ratings, tmp_path, monkeypatch):
    """The folder in which dd270fe was run."""
    monkeypatch.chdir(shutil.copytree(ratings.parent, tmp_path / "home"))
    return shutil.copytree(FIXTURES / "dd270fe/runs", Path("runs"))


def figures(*runs):
    rows = csv.DictReader(jiqa.table(runs, format="csv").splitlines())
    return {row["model"]: [float(row["srocc"]), float(row["plcc"])] for row in rows}


def test_the_runs_and_the_sweep_of_dd270fe_open_in_a_table(home):
    found = figures(home / "fast", home / "pqr-10bc2e") | figures(home / "brisque-233fe6-sweep")
    expected = {
        "fast": [0.95238, 0.96080],
        "pqr-10bc2e": [-0.26190, -0.05964],
        "svr.method.epsilon=0.05": [1.0, 0.98071],
        "svr.method.epsilon=0.2": [0.97619, 0.95631],
    }
    assert found == {name: pytest.approx(values, abs=1e-4) for name, values in expected.items()}
    assert "| psnr |" in jiqa.table(home / "fast", "psnr")


def test_a_run_that_predates_tests_json_opens_from_its_predictions(home):
    (home / "fast/tests.json").unlink()
    assert figures(home / "fast") == {"fast": pytest.approx([0.95238, 0.96080], abs=1e-4)}


def test_the_same_commands_find_the_finished_run_and_sweep_of_dd270fe(home, jiqa_cli):
    before = {file: file.read_bytes() for file in home.rglob("model.*")}
    keys = "network.name=shallow network.weights=random network.crop=43 policy.crops=4 train.steps=6"
    keys += " train.method.batch=8 train.method.map_crops=20"
    for command, finished in (
        (["pqr", *(f"--config.{key}" for key in keys.split())], 1),
        (["brisque", "--sweep", "svr.method.epsilon=0.05,0.2"], 2),
    ):
        status, _, err = jiqa_cli("train", "--config", *command, "--config.data=ratings.csv")
        assert (status, err.count("finished already")) == (0, finished), err
    assert {file: file.read_bytes() for file in home.rglob("model.*")} == before


def test_a_run_of_a_removed_recipe_is_not_trained_over(home, jiqa_cli):
    status, _, err = jiqa_cli("train", "--config", "brisque", "--config.data=ratings.csv", "--workdir", home / "fast")
    assert (status, "recipe was removed" in err, "still open" in err) == (2, True, True), err


@pytest.mark.parametrize(
    ("fixture", "config", "keys"),
    [
        ("dd270fe/recipes/photo_lite", "photo_lite", "split.most_train=2 split.test=0.1"),
        (
            "format-1/stopped",
            "rankiqa",
            " ".join(option.removeprefix("--config.") for option in FORMAT_1_RUN[3:]) + " finetune.log_every=1",
        ),
    ],
)
def test_a_run_is_found_by_its_config_whatever_its_hash(fixture, config, keys, tmp_path):
    def found(**changes):
        overrides = dict(key.split("=") for key in keys.split()) | {"data": "ratings.csv"} | changes
        return default_workdir(config, load_config(config, overrides), tmp_path)

    new = found()
    write_files(tmp_path, {f"{config}-000000/config.json": "damaged"})
    old = shutil.copytree(FIXTURES / fixture, tmp_path / f"{config}-abcdef")
    assert found() == found(feed="host", parallel_repeats="3", about="Mine.") == old
    assert len({new, old, found(seed="1"), found(data="other.csv")}) == 4


def test_a_run_of_pqrs_alexnet_is_found_by_the_weights_that_its_name_stood_for(tmp_path):
    config = load_config("pqr:clive_alexnet", {})
    stored = config.recorded()
    stored["network"]["weights"], stored["train"]["method"]["fit"] = "alexnet.safetensors", None
    write_json(tmp_path / "pqr-abcdef/config.json", {"format_version": 1, "config": stored, "inputs": {}})
    assert default_workdir("pqr", config, tmp_path).name == "pqr-abcdef"


def test_a_database_that_the_first_release_prepared_opens(tfds_home):
    shutil.copytree(FIXTURES / "format-1/tfds", tfds_home)
    examples = open_database("csiq", "").examples
    assert [(e.scene, e.distortion, e.score) for e in examples] == [("1600", "blur", n / 4) for n in (1, 2, 3)]
    np.testing.assert_array_equal(load_image(examples[0].image), photo(2, 3))
    np.testing.assert_array_equal(load_image(examples[0].reference), photo())


PQR_FIT = {"span": {"worst": 0.2, "best": 0.8}, "anchors": [0.25, 0.75], "slopes": [0.1, 0.9], "intercept": 0.5}


@pytest.mark.parametrize(
    ("method", "score", "weight"),
    [
        (PatchRegression(full_reference=True, fusion="pair", small=True), 1, 2),
        (PatchRegression(weighted=False), 1, 1),
        (ScenePairs(), 1, 1),
        (ScenePairs(score_weight=0), 2 - 4, 1),
        (Probabilistic(scalar=True), 1, 1),
        (Probabilistic(anchors=2), (0.1 + 0.9 * np.e) / (1 + np.e) + 0.5, 1),
    ],
)
def test_each_method_of_format_1_becomes_its_network_and_readout(method, score, weight):
    fields = migrate.model_description({"method": msgspec.to_builtins(method) | {"fit": PQR_FIT}}, version=1)
    architecture = Architecture("diqam" if isinstance(method, PatchRegression) else "s_cnn", "random", 64)
    ours, theirs = architecture.build(**fields["options"]), method.network(architecture)
    assert ours == theirs.clone(output_std=ours.output_std)
    readout = msgspec.convert(fields["readout"], READOUTS[fields["readout"]["name"]])
    outputs = np.array([[1.0, 2.0, 4.0][: 3 if isinstance(method, ScenePairs) else 2]])
    np.testing.assert_allclose([readout.score(outputs), readout.weight(outputs)], [[score], [weight]])
