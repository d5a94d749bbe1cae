"""Every public name, config key and flag is documented, and the docstrings' examples run."""

import argparse
import doctest
import inspect
import re
import shutil
import subprocess
import sys
import typing
from pathlib import Path

import flax.linen as nn
import jax
import msgspec
import numpy as np
import optax
import pytest
import skimage.data

import jiqa
from jiqa.cli import _COMMANDS
from jiqa.experiment.config import Settings
from jiqa.support.registry import _registries
from jiqa.training.stage import Stage
from tests.test_promises import HOOKS, LEARNERS, PACKAGES

DOCS = Path(__file__).parents[1] / "docs"
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in PACKAGES
    for name in package.__all__
    if callable(getattr(package, name))
}
MEMBERS = {
    "jiqa.Scorer": "__call__ details loss quality_map",
    "jiqa.distortions.Distortion": "__call__",
    "jiqa.metrics.PristineModel": "from_covariance",
    "jiqa.models.Network": "__call__",
    "jiqa.models.LPIPS": "__call__ map pretrained",
    **{f"jiqa.parts.{kind}": names for kind, names in HOOKS.items()},
}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if not inspect.isclass(value)}
FUNCTIONS |= {f"{kind}.{name}": getattr(PUBLIC[kind], name) for kind in MEMBERS for name in MEMBERS[kind].split()}
SECTIONS = {"General keys": Settings, "A stage": Stage, **LEARNERS}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_its_arguments_and_result(name):
    text = inspect.getdoc(PUBLIC[name.removesuffix(".__init__")] if name.endswith("__init__") else FUNCTIONS[name])
    signature = inspect.signature(FUNCTIONS[name])
    arguments = "".join(re.findall(r"^Args:\n((?: {4}.*\n?)+)", text, re.MULTILINE))
    assert re.findall(r"^ {4}\**(\w+):", arguments, re.MULTILINE) == [n for n in signature.parameters if n != "self"]
    assert ("Returns:" in text) == (signature.return_annotation is not None)


@pytest.fixture(scope="module")
def home(ratings, tmp_path_factory):
    return shutil.copytree(ratings.parent, tmp_path_factory.mktemp("reference") / "home")


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_runs(name, home, monkeypatch):
    monkeypatch.chdir(home)
    for registry in _registries:  # examples register things
        monkeypatch.setattr(registry, "_entries", dict(registry._entries))
        monkeypatch.setattr(registry, "origins", dict(registry.origins))
    names = {"jiqa": jiqa, "jax": jax, "jnp": jax.numpy, "np": np, "nn": nn, "optax": optax, "skimage": skimage}
    texts = [
        PUBLIC[name].__doc__,
        *(FUNCTIONS[f"{name}.{each}"].__doc__ or "" for each in MEMBERS.get(name, "").split()),
    ]
    example = doctest.DocTestParser().get_doctest("\n\n".join(texts), {**names, "__name__": __name__}, name, None, None)
    report = []
    results = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert (results.attempted > 0, results.failed) == (True, 0), "".join(report)


def test_the_site_shows_every_public_name(tmp_path):
    shutil.copytree(DOCS, tmp_path / "docs")
    shutil.copy(DOCS.parent / "mkdocs.yml", tmp_path)
    (tmp_path / "jiqa").symlink_to(DOCS.parent / "jiqa")
    subprocess.run([sys.executable, "-m", "zensical", "build", "--strict"], cwd=tmp_path, check=True)
    for full_name in PUBLIC:
        *_, package, name = full_name.split(".")
        page = (tmp_path / f"site/reference/{package}.html").read_text()
        assert re.search(rf'<h2 id="[\w.]+\.{name}"', page), full_name


def keys_and_defaults(record, prefix=""):
    for field in msgspec.structs.fields(record):
        if inspect.isclass(field.type) and not typing.get_args(field.type) and issubclass(field.type, msgspec.Struct):
            yield from keys_and_defaults(field.type, f"{prefix}{field.encode_name}.")
        else:
            yield prefix + field.encode_name, as_written(field)


def as_written(field):
    """Its default, as on the command line."""
    if field.required:
        return "required"
    if field.default in (msgspec.NODEFAULT, None, "", ()):
        return ""
    values = field.default if isinstance(field.default, tuple) else [field.default]
    return ",".join(f"{value:g}" if isinstance(value, float) else str(value).lower() for value in values)


@pytest.mark.parametrize("section", SECTIONS)
def test_every_config_key_is_listed_with_its_default(section):
    parts = re.split(r"^##+ `?(.*?)`?\n", (DOCS / "config.md").read_text(), flags=re.MULTILINE)
    text = dict(zip(parts[1::2], parts[2::2], strict=True))[section]
    listed = re.findall(r"^\| `([\w.]+)` \| ?(\S*) \| \S", text, re.MULTILINE)
    assert sorted(listed) == sorted(keys_and_defaults(SECTIONS[section]))


@pytest.mark.parametrize("command", _COMMANDS)
def test_every_flag_has_help_and_is_on_a_page_of_its_command(command):
    [row] = re.findall(rf"^\| `jiqa {command}` .*", (DOCS / "commands.md").read_text(), re.MULTILINE)
    text = "".join((DOCS / page).read_text() for page in re.findall(r"\]\((\S+?\.md)", row))
    _COMMANDS[command].add_arguments(parser := argparse.ArgumentParser(add_help=False))
    assert [action.dest for action in parser._actions if not action.help] == []
    flags = [flag for action in parser._actions for flag in action.option_strings]
    assert [flag for flag in flags if not re.search(rf"{flag}(?![\w-])", text)] == []
