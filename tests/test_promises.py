"""Programs that were written against a release keep working, and what they stored still opens.

Lines may be added to fixtures/interface.txt, and none changed. The fixtures of a format are never made again.
"""

import argparse
import dataclasses
import inspect
import shutil
from pathlib import Path

import msgspec
import numpy as np
import pytest

import jiqa
from jiqa.cli import _COMMANDS
from jiqa.experiment.config import Settings
from jiqa.experiment.config_files import load_config
from jiqa.experiment.shipped import shipped_configs, shipped_presets
from jiqa.experiment.workdir import default_workdir
from jiqa.fitting import FITTERS
from jiqa.methods import METHODS
from jiqa.methods.bspiqa import ScenePairs
from jiqa.methods.diqam import PatchRegression
from jiqa.methods.pqr import Probabilistic
from jiqa.models.architecture import Architecture
from jiqa.scoring.format_1 import as_format_2
from jiqa.scoring.readouts import READOUTS
from jiqa.training.repeat import Plans
from jiqa.training.stage import Stage
from tests.samples import photo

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
            elif inspect.isfunction(inspect.unwrap(value)) or dataclasses.is_dataclass(value):
                yield from arguments(full, value)
    for kind, names in HOOKS.items():
        for name in names.split():
            yield from arguments(f"jiqa.parts.{kind}.{name}", getattr(getattr(jiqa.parts, kind), name))
    yield from (f"Scorer.{name}" for name in jiqa.Scorer.__annotations__ if not name.startswith("_"))
    for name in ("__call__", "details", "loss", "quality_map"):
        yield from arguments(f"Scorer.{name}", getattr(jiqa.Scorer, name))
    for name, command in _COMMANDS.items():
        command.add_arguments(parser := argparse.ArgumentParser())
        yield from (f"jiqa {name} {(action.option_strings or [action.metavar])[-1]}" for action in parser._actions)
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


def test_a_released_command_finds_its_work_directory_wherever_its_work_is_done():
    released = {"rankiqa": "b02f70", "rrlriqa:live": "36450e", "diqam:live": "43085e", "bspiqa:isiqa": "6d62e5"}
    released |= {"pqr:clive": "b7af98", "default": "dc4eb2", "niqe": "ee4224", "brisque": "cb08e9"}
    for config, digest in released.items():
        for overrides in ({}, {"feed": "host", "parallel_repeats": "3"}):
            assert default_workdir("run", load_config(config, overrides)).name == f"run-{digest}"


PQR_FIT = {"span": {"worst": 0.2, "best": 0.8}, "anchors": [0.25, 0.75], "slopes": [0.1, 0.9], "intercept": 0.5}


@pytest.mark.parametrize(
    ("method", "score", "weight"),
    [
        (PatchRegression(full_reference=True, fusion="pair", small=True), 1, 2),
        (PatchRegression(weighted=False), 1, 1),
        (ScenePairs(), 1, 1),
        (ScenePairs(score_weight=0), 2 - 4, 1),
        (Probabilistic(scalar=True, fit=PQR_FIT), 1, 1),
        (Probabilistic(anchors=2, fit=PQR_FIT), (0.1 + 0.9 * np.e) / (1 + np.e) + 0.5, 1),
    ],
)
def test_each_method_of_format_1_becomes_its_network_and_readout(method, score, weight):
    fields = as_format_2({"method": msgspec.to_builtins(method)})
    architecture = Architecture("diqam" if isinstance(method, PatchRegression) else "s_cnn", "random", 64)
    ours, theirs = architecture.build(**fields["options"]), method.network(architecture)
    assert ours == theirs.clone(output_std=ours.output_std)
    readout = msgspec.convert(fields["readout"], READOUTS[fields["readout"]["name"]])
    outputs = np.array([[1.0, 2.0, 4.0][: 3 if isinstance(method, ScenePairs) else 2]])
    np.testing.assert_allclose([readout.score(outputs), readout.weight(outputs)], [[score], [weight]])
