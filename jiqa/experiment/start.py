"""The weights that an experiment starts from: random, pretrained, or a saved model's."""

import hashlib
import logging
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import jax
import numpy as np
from msgspec.structs import replace

from jiqa.datasets.dataset import TrainingData
from jiqa.experiment.config import AnyStage, Settings
from jiqa.experiment.data import HELD_OUT, RunData
from jiqa.methods.fitted.photo import PhotoRidge
from jiqa.models.architecture import NETWORKS, RANDOM_WEIGHTS, Architecture
from jiqa.models.network import Network
from jiqa.models.own import OwnNetwork
from jiqa.models.photo import FINDER
from jiqa.models.variables import Variables, unfilled_layers, variable_shapes
from jiqa.models.weights.pretrained import load_pretrained, with_rescaled_kernels
from jiqa.parts.method import Method
from jiqa.scoring.saved_model import training_data_of
from jiqa.scoring.shipped import read_any, read_fault_finder
from jiqa.support.errors import InputError, listing
from jiqa.support.weights.files import locate
from jiqa.training.stage import Stage

log = logging.getLogger(__name__)


class Start(NamedTuple):
    architecture: Architecture
    variables: Variables  # what it lacks starts at random
    seen: TrainingData = TrainingData()
    digests: Mapping[str, str] = {}  # by config key, so that a resumed run can tell if the weights were replaced


def check_networks(settings: Settings, stages: dict[str, AnyStage]) -> None:
    """Each stage's method must take the network, and its patterns must match layers of it."""
    if settings.policy.placement == "sheet":
        raise InputError("config.policy.placement: 'sheet' is set by the photo models' recipes alone. Choose another.")
    for name, stage in stages.items():
        if NETWORKS[settings.network.name].takes_sheets and not stage.method.takes_sheets:
            raise InputError(
                f"config.network.name: {settings.network.name} is trained only by --config photo or photo_lite."
            )
        if isinstance(stage, Stage):
            _check_network(name, stage, settings.network)


def read_start(settings: Settings, stages: dict[str, AnyStage]) -> Start:
    """A photo network takes the shipped fault finder, unless it starts from a model or its first stage trains one."""
    method = next(iter(stages.values())).method
    architecture = settings.network
    network = method.network(architecture)
    if settings.init:
        return _start_from_model(settings.init, architecture, network)
    if not architecture.weights:
        raise InputError(f"config.network.weights is empty. Give a hub name, a file, or '{RANDOM_WEIGHTS}'.")
    variables: Variables = {}
    seen = TrainingData()
    if architecture.weights != RANDOM_WEIGHTS:
        variables = load_pretrained(network, variable_shapes(network, architecture.crop), architecture.weights)
        if isinstance(network, OwnNetwork):  # which takes weights in the layout of a saved model, and so may get one's
            seen = training_data_of(locate(architecture.weights))
    if isinstance(method, PhotoRidge):
        variables["params"] = variables.get("params", {}) | {FINDER: read_fault_finder()}
    digests = {"network.weights": _digest(variables)}  # before any arithmetic, whose rounding depends on the device
    if architecture.rescale and architecture.weights != RANDOM_WEIGHTS:
        variables = with_rescaled_kernels(variables)
    return Start(architecture, variables, seen, digests)


def require_unseen(start: Start, inputs: RunData, settings: Settings) -> None:
    """Refuse a starting model that was trained on what any repeat reports on: those images, or their scenes."""
    known = inputs.pictures_of(start.seen.image_hashes)
    if not (known or start.seen.databases):
        return
    key, name = ("init", settings.init) if settings.init else ("network.weights", settings.network.weights)
    problems = []
    for number in range(len(inputs.repeats)):
        for test, dataset in inputs.test_sets(number, settings.report_on).items():
            if number and test != HELD_OUT:
                continue  # the same in every repeat
            if not start.seen.image_hashes and dataset.database in start.seen.databases:  # an imported model
                problems.append(f"{dataset.name}: it does not record which of these images it has seen")
            scenes = {e.scene for e in dataset.examples if inputs.pictures_of(inputs.hashes_of([e])) & known}
            if count := sum(example.scene in scenes for example in dataset.examples):
                which = f" of repeat {number}" if test == HELD_OUT and len(inputs.repeats) > 1 else ""
                part = settings.report_on if test == HELD_OUT else "test"
                problems.append(f"{dataset.name}: {count} of the {len(dataset.examples)} {part} images{which}")
    if problems:
        raise InputError(
            f"config.{key}: {name} was trained on images that this run tests on, or on their scenes, which would "
            "flatter it. Keep to the seed and the split that it was trained with, in one repeat; or test on other "
            "data, with --config.split.test=0 and --config.test_on." + listing(list(dict.fromkeys(problems)))
        )


def _start_from_model(name: str, architecture: Architecture, network: Network) -> Start:
    model = read_any(name)
    theirs = model.architecture
    if theirs.name != architecture.name or (theirs.crop != architecture.crop and not network.takes_any_size):
        raise InputError(
            f"config.init: {name} is {theirs.name} on crops of {theirs.crop}, which does not fit this "
            f"config. Add --config.network.name={theirs.name} --config.network.crop={theirs.crop}."
        )
    if unfilled := unfilled_layers(model.variables, network, architecture.crop):
        log.warning("%s has no weights that fit %s, which start afresh.", name, ", ".join(sorted(unfilled)))
    architecture = replace(architecture, weights=theirs.weights, preprocessing=theirs.preprocessing)
    normalisation = np.array([theirs.preprocessing.mean, theirs.preprocessing.std])
    digests = {"init": _digest([model.variables, normalisation])}
    return Start(architecture, model.variables, model.training_data, digests)


def _digest(tree: Any) -> str:
    """Of the values alone, so that the format of their file and the names of the layers may change."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.ShapeDtypeStruct))
    digests = sorted(hashlib.sha256(np.ascontiguousarray(array).tobytes()).digest() for array in arrays)
    return hashlib.sha256(b"".join(digests)).hexdigest()


def _check_network(name: str, stage: Stage[Method], architecture: Architecture) -> None:
    if NETWORKS[architecture.name].is_fitted:
        raise InputError(f"config.network.name: {architecture.name} has its own config, and no other can train it.")
    layers = variable_shapes(stage.method.network(architecture), architecture.crop)["params"]
    for key, patterns in {"reset": stage.reset, "optimizer.layer_rates": stage.optimizer.layer_rates}.items():
        for pattern in patterns:
            if not any(fnmatchcase(layer, pattern) for layer in layers):
                raise InputError(
                    f"config.{name}.{key}: '{pattern}' matches no layer of {architecture.name}. "
                    f"Its layers are {', '.join(layers)}."
                )
