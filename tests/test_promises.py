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
from jiqa.engine.stage import Stage
from jiqa.experiment.config import Settings
from jiqa.experiment.shipped import shipped_configs, shipped_presets
from jiqa.methods import all_methods
from tests.samples import photo

FIXTURES = Path(__file__).parent / "fixtures"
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
        yield f"{prefix}.{field.name}"
        yield from config_keys(f"{prefix}.{field.name}", field.type)


def interface():
    for package in (jiqa, jiqa.distortions, jiqa.losses, jiqa.metrics, jiqa.models):
        for name in package.__all__:
            yield (full := f"{package.__name__}.{name}")
            if inspect.isfunction(inspect.unwrap(value := getattr(package, name))) or dataclasses.is_dataclass(value):
                yield from arguments(full, value)
    yield from (f"Scorer.{name}" for name in jiqa.Scorer.__annotations__ if not name.startswith("_"))
    for name in ("__call__", "details", "loss", "quality_map"):
        yield from arguments(f"Scorer.{name}", getattr(jiqa.Scorer, name))
    for name, command in _COMMANDS.items():
        command.add_arguments(parser := argparse.ArgumentParser())
        yield from (f"jiqa {name} {(action.option_strings or [action.metavar])[-1]}" for action in parser._actions)
    yield from (f"--config {name}:{preset}" for name in shipped_configs() for preset in ["", *shipped_presets(name)])
    for prefix, record in {"config": Settings, "STAGE": Stage, **all_methods()}.items():
        yield from config_keys(prefix, msgspec.inspect.type_info(record))


def test_the_public_interface_is_the_pinned_one():
    assert sorted(interface()) == (FIXTURES / "interface.txt").read_text().splitlines()


def test_a_model_of_format_1_gives_its_scores():
    scores = jiqa.load(FIXTURES / "format-1/model")([photo(), photo(90, 70, 11)])
    np.testing.assert_allclose(scores, [41.2637, 36.8566], atol=1e-3)


@pytest.mark.cpu_only
def test_a_run_of_format_1_resumes_to_its_model(ratings, tmp_path, jiqa_cli):
    workdir = shutil.copytree(FIXTURES / "format-1/stopped", tmp_path / "run")
    status, _, err = jiqa_cli(*FORMAT_1_RUN, f"--config.data={ratings}", "--workdir", workdir)
    assert (status, "resuming after step 6 of 12" in err) == (0, True), err
    assert jiqa.load(workdir)(photo()) == pytest.approx(jiqa.load(FIXTURES / "format-1/model")(photo()), abs=0.01)
