"""A finished model on disk: model.safetensors and model.json. Reading one runs no code from it."""

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np
import safetensors.numpy
from flax.traverse_util import flatten_dict, unflatten_dict

from jiqa.data.dataset import LabelScale, TrainingData
from jiqa.data.policy import CropPolicy
from jiqa.errors import InputError
from jiqa.files import write_json, write_whole
from jiqa.models.architecture import Architecture, NetworkOptions
from jiqa.models.variables import Variables, fits
from jiqa.records import Record
from jiqa.scoring.format_1 import as_format_2
from jiqa.scoring.model import Model
from jiqa.scoring.readouts import READOUTS, Readout

FORMAT_VERSION = 2
_DESCRIPTION = "model.json"
_WEIGHTS = "model.safetensors"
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
    write_whole(folder / _WEIGHTS, weights)
    options = {name: value for name, value in model.options.items() if name not in _TRAINING_OPTIONS}
    description = _Description(
        model.architecture, options, model.readout, model.policy, model.scale, model.training_data
    )
    header = {"format_version": FORMAT_VERSION, "weights_sha256": hashlib.sha256(weights).hexdigest()}
    write_json(folder / _DESCRIPTION, header | msgspec.to_builtins(description))


def read_model(path: Path, complete: Callable[[Model], Variables] | None = None) -> Model:
    """Read a model directory, or the model of a work directory. `complete` undoes a shipped model's packing."""
    folder = _model_folder(path)
    try:
        fields = json.loads((folder / _DESCRIPTION).read_bytes())
        digest = fields.pop("weights_sha256", None)
        model = _described_model(fields, folder)
        network = model.network()
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, msgspec.ValidationError) as error:
        raise InputError(f"{folder / _DESCRIPTION} is damaged ({error}). Copy the model again.") from error

    weights = (folder / _WEIGHTS).read_bytes() if (folder / _WEIGHTS).is_file() else b""
    if hashlib.sha256(weights).hexdigest() != digest:
        raise InputError(f"{folder / _WEIGHTS} is missing, damaged or from another model. Copy the model again.")
    model = replace(model, variables=unflatten_dict(safetensors.numpy.load(weights), sep="/"))
    if complete:
        return replace(model, variables=complete(model))
    if not fits(model.variables, network, model.crop):
        raise InputError(f"{folder / _DESCRIPTION} does not describe the weights beside it. Copy the model again.")
    return model


def _described_model(fields: dict[str, Any], folder: Path) -> Model:
    """As yet without its variables."""
    version = fields.pop("format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this jiqa reads up to {FORMAT_VERSION}. Upgrade jiqa."
        )
    if version == 1:
        fields = as_format_2(fields)
    name = fields["readout"]["name"]
    if name not in READOUTS:
        raise InputError(
            f"{folder} needs the readout '{name}', which is not here. Import the code that registers it, or upgrade "
            "jiqa."
        )
    kind: Any = _Description
    description = msgspec.convert(fields, kind[READOUTS[name]])
    for scale in filter(None, (description.scale, description.training_data.label_scale)):
        if not 0 < abs(scale.best - scale.worst) < math.inf:
            raise ValueError(f"a scale cannot run from {scale.worst} to {scale.best}")
    if not np.isfinite(description.architecture.preprocessing.mean).all():
        raise ValueError("its preprocessing is not finite")
    return Model(variables={}, **msgspec.structs.asdict(description))


def _model_folder(path: Path) -> Path:
    for folder in (path, path / "model", *([path.parent] if path.name in {_DESCRIPTION, _WEIGHTS} else [])):
        if (folder / _DESCRIPTION).is_file():
            return folder
    if (path / "config.json").is_file() and (path / "checkpoints").is_dir():
        raise InputError(f"{path} holds a run that has not finished. Run its training command again to resume it.")
    cause = f"holds no {_DESCRIPTION}" if path.exists() else "does not exist"
    raise InputError(f"{path} {cause}. Name a work directory of `jiqa train`, or the model directory in it.")
