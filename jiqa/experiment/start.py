"""The weights that an experiment starts from: random, pretrained, or a saved model's."""

import logging
from fnmatch import fnmatchcase
from typing import NamedTuple

from msgspec.structs import replace

from jiqa.data.dataset import TrainingData
from jiqa.errors import InputError
from jiqa.experiment.config import AnyStage, Settings
from jiqa.fitting.photo import PhotoRidge
from jiqa.models.architecture import NETWORKS, RANDOM_WEIGHTS, Architecture
from jiqa.models.photo import FINDER
from jiqa.models.pretrained import load_pretrained
from jiqa.models.rescaling import with_rescaled_kernels
from jiqa.models.variables import Variables, unfilled_layers, variable_shapes
from jiqa.parts.method import Method
from jiqa.scoring.shipped import read_any
from jiqa.training.stage import Stage

log = logging.getLogger(__name__)


class Start(NamedTuple):
    architecture: Architecture
    variables: Variables  # what it lacks starts at random
    seen: TrainingData = TrainingData()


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
    start = _configured_start(settings, stages)
    if settings.init or not isinstance(next(iter(stages.values())).method, PhotoRidge):
        return start
    params = start.variables.get("params", {}) | {FINDER: read_any("photo-lite-v1").variables["params"][FINDER]}
    return start._replace(variables=start.variables | {"params": params})


def _configured_start(settings: Settings, stages: dict[str, AnyStage]) -> Start:
    architecture = settings.network
    network = next(iter(stages.values())).method.network(architecture)
    if settings.init:
        model = read_any(settings.init)
        theirs = model.architecture
        unfilled = unfilled_layers(model.variables, network, architecture.crop)
        if theirs.name != architecture.name or (theirs.crop != architecture.crop and not network.takes_any_size):
            raise InputError(
                f"config.init: {settings.init} is {theirs.name} on crops of {theirs.crop}, which does not fit this "
                f"config. Add --config.network.name={theirs.name} --config.network.crop={theirs.crop}."
            )
        if unfilled:
            log.warning(
                "%s has no weights that fit %s, which start afresh.", settings.init, ", ".join(sorted(unfilled))
            )
        architecture = replace(architecture, weights=theirs.weights, preprocessing=theirs.preprocessing)
        return Start(architecture, model.variables, model.training_data)
    if architecture.weights == RANDOM_WEIGHTS:
        return Start(architecture, {})
    if not architecture.weights:
        raise InputError(f"config.network.weights is empty. Give a hub name, a file, or '{RANDOM_WEIGHTS}'.")
    shapes = variable_shapes(network, architecture.crop)
    variables = load_pretrained(network, shapes, architecture.weights)
    return Start(architecture, with_rescaled_kernels(variables) if architecture.rescale else variables)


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
