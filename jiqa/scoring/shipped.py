"""The models that come with jiqa, and the fault finder that the photo recipes start from.

`python -m jiqa.scoring.shipped WORKDIR NAME` puts a run's model, or its fault finder, into the package.
"""

import hashlib
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy
from flax.traverse_util import flatten_dict, unflatten_dict

from jiqa.models.network import OUTPUT_LAYER
from jiqa.models.photo import FINDER
from jiqa.models.variables import Variables, variable_shapes
from jiqa.models.weights.pretrained import load_pretrained
from jiqa.scoring import hub
from jiqa.scoring.catalogue import SHIPPED, refuse_removed, shipped_name
from jiqa.scoring.model import Model
from jiqa.scoring.saved_model import read_model, save_model
from jiqa.support.errors import InputError
from jiqa.support.files import write_whole
from jiqa.support.weights.files import locate, names_in, why_no_download

FOLDER = Path(__file__).with_name("weights")
FAULT_FINDER = "fault-finder-v1"


def read_any(model: str | os.PathLike[str]) -> Model:
    """A shipped model by its name, a model on the hub, or else a model or work directory."""
    if isinstance(model, str) and model.startswith(hub.PREFIX):
        return read_model(hub.download(model))
    if not (name := shipped_name(model)):
        refuse_removed(model)
        return read_model(Path(model).expanduser())

    def with_backbone(packed: Model) -> Variables:
        weights = packed.architecture.weights
        for hub_name, sha256 in zip(names_in(weights), SHIPPED[name].backbone_hashes, strict=True):
            _check_backbone(name, hub_name, sha256)
        network = packed.network()
        backbone = load_pretrained(network, variable_shapes(network, packed.crop), weights)
        return {"params": backbone["params"] | packed.variables["params"]}

    def widened(packed: Model) -> Variables:
        return dict(jax.tree.map(np.float32, packed.variables))

    return read_model(FOLDER / name, complete=with_backbone if SHIPPED[name].backbone_hashes else widened)


def read_fault_finder() -> dict[str, Any]:
    """The parameters of the shipped `FaultFinder`."""
    tensors = safetensors.numpy.load_file(FOLDER / f"{FAULT_FINDER}.safetensors")
    return dict(unflatten_dict(jax.tree.map(np.float32, tensors), sep="/"))


def pack(workdir: Path, name: str) -> None:
    """Keep only the fitted layers, where the backbones are in the hub; or else all, at half precision."""
    model = read_model(workdir)
    params = model.variables["params"]
    if name == FAULT_FINDER:
        tensors = flatten_dict(jax.tree.map(np.float16, params[FINDER]), sep="/")
        write_whole(FOLDER / f"{name}.safetensors", safetensors.numpy.save(tensors))
        return
    if SHIPPED[name].backbone_hashes:
        kept = {"params": {FINDER: params[FINDER]}}
    else:
        kept = jax.tree.map(np.float16, model.variables)
    kept["params"][OUTPUT_LAYER] = params[OUTPUT_LAYER]
    save_model(replace(model, variables=kept), FOLDER / name)


def _check_backbone(name: str, hub_name: str, sha256: str) -> None:
    """Download it if need be."""
    repository, _, revision = hub_name.partition("@")
    try:
        file = locate(hub_name)
    except InputError as error:
        raise InputError(
            f"{name} needs {repository} from the Hugging Face hub, once, and could not get it. "
            f"{why_no_download(error.__cause__)} Or on another machine run\n"
            f"  hf download {repository} model.safetensors --revision {revision}\n"
            "and copy ~/.cache/huggingface from there. `--model photo-lite` needs no download."
        ) from error
    with file.open("rb") as content:
        if hashlib.file_digest(content, "sha256").hexdigest() != sha256:
            raise InputError(f"{file.resolve()} is damaged, or not the file that {name} was made with. Delete it.")


if __name__ == "__main__":
    pack(Path(sys.argv[1]), sys.argv[2])
