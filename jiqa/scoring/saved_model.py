"""A finished model on disk: model.safetensors and model.json. ScorerOptions one runs no code from it."""

import hashlib
import json
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np
import safetensors.numpy
from flax.traverse_util import flatten_dict, unflatten_dict

from jiqa.datasets.dataset import LabelScale, TrainingData
from jiqa.images.policy import CropPolicy
from jiqa.models.architecture import NETWORKS, Architecture, NetworkOptions
from jiqa.models.variables import Variables, fits
from jiqa.scoring.model import Model
from jiqa.scoring.readouts import READOUTS, Readout
from jiqa.support import migrate
from jiqa.support.errors import InputError
from jiqa.support.files import write_json, write_whole
from jiqa.support.records import Record, tag_of
from jiqa.support.registry import VARIABLE

FORMAT_VERSION = 2
DESCRIPTION = "model.json"
WEIGHTS = "model.safetensors"
_TRAINING_OPTIONS = {"dropout", "output_std"}

AnyReadout = TypeVar("AnyReadout", bound=Readout)


class _Description(Record, Generic[AnyReadout], frozen=True):
    """All of a `Model` but its variables."""

    architecture: Architecture
    options: NetworkOptions
    readout: AnyReadout
    policy: CropPolicy
    scale: LabelScale | None
    training_data: TrainingData


def save_model(model: Model, folder: Path) -> None:
    tensors = {name: np.ascontiguousarray(value) for name, value in flatten_dict(model.variables, sep="/").items()}
    weights = safetensors.numpy.save(tensors)
    write_whole(folder / WEIGHTS, weights)
    options = {name: value for name, value in model.options.items() if name not in _TRAINING_OPTIONS}
    description = _Description(
        model.architecture, options, model.readout, model.policy, model.scale, model.training_data
    )
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "weights_sha256": hashlib.sha256(weights).hexdigest()}
    if origins := plugins_of(model):
        header["plugins"] = origins
    write_json(folder / DESCRIPTION, header | msgspec.to_builtins(description))


def plugins_of(model: Model) -> dict[str, str]:
    """For its network and its readout, if they are a user's own: the module or file that registered each."""
    origins = {
        "network": NETWORKS.origins.get(model.architecture.name),
        "readout": READOUTS.origins.get(tag_of(type(model.readout))),
    }
    return {kind: origin for kind, origin in origins.items() if origin is not None}


def read_model(path: Path, complete: Callable[[Model], Variables] | None = None) -> Model:
    """Read a model directory, or the model of a work directory. `complete` undoes a shipped model's packing."""
    folder = _model_folder(path)
    try:
        fields = json.loads((folder / DESCRIPTION).read_bytes())
        digest = fields.pop("weights_sha256", None)
        model = _described_model(fields, folder)
        network = model.network()
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, msgspec.ValidationError) as error:
        raise InputError(f"{folder / DESCRIPTION} is damaged ({error}). Copy the model again.") from error

    weights = (folder / WEIGHTS).read_bytes() if (folder / WEIGHTS).is_file() else b""
    if hashlib.sha256(weights).hexdigest() != digest:
        raise InputError(f"{folder / WEIGHTS} is missing, damaged or from another model. Copy the model again.")
    model = replace(model, variables=unflatten_dict(safetensors.numpy.load(weights), sep="/"))
    if complete:
        return replace(model, variables=complete(model))
    if not fits(model.variables, network, model.crop):
        raise InputError(f"{folder / DESCRIPTION} does not describe the weights beside it. Copy the model again.")
    return model


def training_data_of(weights: Path) -> TrainingData:
    """What a file of weights has seen, if it is a saved model's. That model's network need not be registered."""
    description = weights.with_name(DESCRIPTION)
    with suppress(OSError, ValueError, KeyError, TypeError):  # another tool's weights
        if weights.name == WEIGHTS:
            return msgspec.convert(json.loads(description.read_bytes())["training_data"], TrainingData)
    return TrainingData()


def _described_model(fields: dict[str, Any], folder: Path) -> Model:
    """The model that a description gives, without its variables."""
    version = fields.pop("format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this jiqa reads up to {FORMAT_VERSION}. Upgrade jiqa."
        )
    fields = migrate.model_description(fields, version)
    origins = fields.pop("plugins", {})
    name = fields["readout"]["name"]
    if fields["architecture"]["name"] not in NETWORKS:
        raise _unregistered(folder, "network", fields["architecture"]["name"], origins.get("network"))
    if name not in READOUTS:
        raise _unregistered(folder, "readout", name, origins.get("readout"))
    kind: Any = _Description
    description = msgspec.convert(fields, kind[READOUTS[name]])
    for scale in filter(None, (description.scale, description.training_data.label_scale)):
        if not 0 < abs(scale.best - scale.worst) < math.inf:
            raise ValueError(f"a scale cannot run from {scale.worst} to {scale.best}")
    if not np.isfinite(description.architecture.preprocessing.mean).all():
        raise ValueError("its preprocessing is not finite")
    return Model(variables={}, **msgspec.structs.asdict(description))


def _unregistered(folder: Path, kind: str, name: str, origin: str | None) -> InputError:
    """The origin is only shown, and never imported: a model is data."""
    if origin:
        fix = (
            f"It was registered by {origin}. If you trust that code, import it first; or for a command, set "
            f"{VARIABLE}={origin}."
        )
    else:
        fix = f"Run the code that calls jiqa.register_{kind} for it first" + (
            ", or upgrade jiqa." if origin is None else "."
        )
    return InputError(f"{folder} needs the {kind} '{name}', which is not registered. {fix}")


def _model_folder(path: Path) -> Path:
    for folder in (path, path / "model", *([path.parent] if path.name in {DESCRIPTION, WEIGHTS} else [])):
        if (folder / DESCRIPTION).is_file():
            return folder
    if (path / "config.json").is_file() and (path / "checkpoints").is_dir():
        raise InputError(f"{path} holds a run that has not finished. Run its training command again to resume it.")
    cause = f"holds no {DESCRIPTION}" if path.exists() else "does not exist"
    raise InputError(f"{path} {cause}. Name a work directory of `jiqa train`, or the model directory in it.")
