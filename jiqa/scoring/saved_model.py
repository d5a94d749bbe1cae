"""A finished model on disk: model.safetensors and model.json. Reading one runs no code from it."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic

import jax.numpy as jnp
import msgspec
import numpy as np
import safetensors.numpy
from flax.traverse_util import flatten_dict, unflatten_dict

from jiqa.data.dataset import LabelScale, TrainingData
from jiqa.data.policy import CropPolicy
from jiqa.engine.weights import fits
from jiqa.errors import InputError
from jiqa.files import write_json, write_whole
from jiqa.methods import all_methods
from jiqa.methods.method import AnyMethod, Method, Variables
from jiqa.models import Network
from jiqa.models.architecture import Architecture
from jiqa.records import Record

FORMAT_VERSION = 1
_DESCRIPTION, _WEIGHTS = "model.json", "model.safetensors"


class Description(Record, Generic[AnyMethod], frozen=True):
    method: AnyMethod
    architecture: Architecture
    policy: CropPolicy
    scale: LabelScale | None  # the method's scores that are reported as 0 and 100; None for a distance
    training_data: TrainingData


@dataclass(frozen=True)
class SavedModel:
    description: Description[Method]
    variables: Variables


def save_model(model: SavedModel, folder: Path) -> None:
    tensors = {name: np.ascontiguousarray(value) for name, value in flatten_dict(model.variables, sep="/").items()}
    weights = safetensors.numpy.save(tensors)
    write_whole(folder / _WEIGHTS, weights)
    header = {"format_version": FORMAT_VERSION, "weights_sha256": hashlib.sha256(weights).hexdigest()}
    write_json(folder / _DESCRIPTION, header | msgspec.to_builtins(model.description))


def read_model(
    path: Path, complete: Callable[[Variables, Network, Architecture], Variables] | None = None
) -> SavedModel:
    """Read a model directory, or the model of a work directory. `complete` undoes a shipped model's packing."""
    folder = _model_folder(path)
    try:
        fields = json.loads((folder / _DESCRIPTION).read_bytes())
        if (version := fields.pop("format_version")) > FORMAT_VERSION:
            raise InputError(
                f"{folder} has format version {version}, and this jiqa reads up to {FORMAT_VERSION}. Upgrade jiqa."
            )
        digest = fields.pop("weights_sha256")
        if (method := all_methods().get(fields["method"]["name"])) is None:
            raise InputError(
                f"{folder} needs the method '{fields['method']['name']}', which is not here. Upgrade jiqa."
            )
        description: Description[Method] = msgspec.convert(fields, Description[method])  # type: ignore[valid-type]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, msgspec.ValidationError) as error:
        raise InputError(f"{folder / _DESCRIPTION} is damaged ({error}). Copy the model again.") from error

    weights = (folder / _WEIGHTS).read_bytes() if (folder / _WEIGHTS).is_file() else b""
    if hashlib.sha256(weights).hexdigest() != digest:
        raise InputError(f"{folder / _WEIGHTS} is missing, damaged or from another model. Copy the model again.")
    variables = unflatten_dict(safetensors.numpy.load(weights), sep="/")
    network = description.method.network(description.architecture, jnp.float32)
    if complete:
        return SavedModel(description, complete(variables, network, description.architecture))
    if not fits(variables, network, description.architecture.crop):
        raise InputError(f"{folder / _DESCRIPTION} does not describe the weights beside it. Copy the model again.")
    return SavedModel(description, variables)


def _model_folder(path: Path) -> Path:
    for folder in (path, path / "model", *([path.parent] if path.name in {_DESCRIPTION, _WEIGHTS} else [])):
        if (folder / _DESCRIPTION).is_file():
            return folder
    if (path / "config.json").is_file() and (path / "checkpoints").is_dir():
        raise InputError(f"{path} holds a run that has not finished. Run its training command again to resume it.")
    cause = f"holds no {_DESCRIPTION}" if path.exists() else "does not exist"
    raise InputError(f"{path} {cause}. Name a work directory of `jiqa train`, or the model directory in it.")
