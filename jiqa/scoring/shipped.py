"""The models that come with jiqa.

`python -m jiqa.scoring.shipped WORKDIR NAME` puts a run's model into the package.
"""

import hashlib
import os
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from jiqa.errors import InputError
from jiqa.models.network import OUTPUT_LAYER
from jiqa.models.photo import FINDER
from jiqa.models.pretrained import load_pretrained
from jiqa.models.variables import Variables, variable_shapes
from jiqa.models.weight_files import locate, names_in, why_no_download
from jiqa.scoring import hub
from jiqa.scoring.catalogue import SHIPPED, shipped_name
from jiqa.scoring.model import Model
from jiqa.scoring.saved_model import read_model, save_model

FOLDER = Path(__file__).with_name("weights")


def read_any(model: str | os.PathLike[str]) -> Model:
    """A shipped model by its name, a model on the hub, or else a model or work directory."""
    if isinstance(model, str) and model.startswith(hub.PREFIX):
        return read_model(hub.download(model))
    if not (name := shipped_name(model)):
        return read_model(Path(model).expanduser())

    def with_backbone(packed: Model) -> Variables:
        weights = packed.architecture.weights
        for hub_name, sha256 in zip(names_in(weights), SHIPPED[name].backbone_hashes, strict=True):
            _check_backbone(name, hub_name, sha256)
        network = packed.network()
        backbone = load_pretrained(network, variable_shapes(network, packed.crop), weights)
        return {"params": backbone["params"] | packed.variables["params"]}

    def with_base(packed: Model) -> Variables:
        base = read_any(SHIPPED[name].builds_on).variables
        return base | {"params": base["params"] | packed.variables["params"]}

    def widened(packed: Model) -> Variables:
        return dict(jax.tree.map(np.float32, packed.variables))

    if SHIPPED[name].backbone_hashes:
        return read_model(FOLDER / name, complete=with_backbone)
    return read_model(FOLDER / name, complete=with_base if SHIPPED[name].builds_on else widened)


def pack(workdir: Path, name: str) -> None:
    """Keep only the fitted layers, where the rest is in the hub or another model; or else all, at half precision."""
    model = read_model(workdir)
    params = model.variables["params"]
    if SHIPPED[name].backbone_hashes:
        kept = {"params": {FINDER: params[FINDER]} if FINDER in params else {}}
    elif SHIPPED[name].builds_on:
        kept = {"params": {}}
    else:
        kept = jax.tree.map(np.float16, model.variables)
    kept["params"][OUTPUT_LAYER] = params[OUTPUT_LAYER]
    save_model(replace(model, variables=kept), FOLDER / name)


def _check_backbone(name: str, hub_name: str, sha256: str) -> None:
    """Download it if need be."""
    repository, _, revision = hub_name.partition("@")
    without_download = "photo-lite" if name.startswith("photo") else "fast"
    try:
        file = locate(hub_name)
    except InputError as error:
        raise InputError(
            f"{name} needs {repository} from the Hugging Face hub, once, and could not get it. "
            f"{why_no_download(error.__cause__)} Or on another machine run\n"
            f"  hf download {repository} model.safetensors --revision {revision}\n"
            f"and copy ~/.cache/huggingface from there. `--model {without_download}` needs no download."
        ) from error
    with file.open("rb") as content:
        if hashlib.file_digest(content, "sha256").hexdigest() != sha256:
            raise InputError(f"{file.resolve()} is damaged, or not the file that {name} was made with. Delete it.")


if __name__ == "__main__":
    pack(Path(sys.argv[1]), sys.argv[2])
