"""What the importers share: from another framework's layers to a network's variables."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from jiqa.models import Network
from jiqa.models.architecture import Preprocessing
from jiqa.models.network import EIGHT_BIT_STEP, OUTPUT_LAYER
from jiqa.models.variables import Variables, variable_shapes
from jiqa.support.errors import InputError, listing
from jiqa.support.weights.convert import convert

RAW_VALUES = Preprocessing(mean=(0.0, 0.0, 0.0), std=EIGHT_BIT_STEP)


class Layer(NamedTuple):
    """A layer's weights, in the layout of Caffe and Chainer."""

    weight: np.ndarray  # [out, in, height, width] or [out, in]
    bias: np.ndarray


def as_variables(
    file: Path, layers: Mapping[str, Layer], names: Mapping[str, Sequence[str]], network: Network, crop: int
) -> Variables:
    """`names` has, for each of the network's layers, those that it may go by in the file."""
    shapes = {path: value.shape for path, value in flatten_dict(variable_shapes(network, crop)).items()}
    found = {ours: [name for name in names[ours] if name in layers] for _, ours, _ in shapes}
    unclear = [ours for ours in found if len(found[ours]) != 1]
    places = {theirs[0]: (ours,) for ours, theirs in found.items() if ours not in unclear}
    tensors = [(f"{name}.{kind}", value) for name in places for kind, value in layers[name]._asdict().items()]
    values, problems = convert(tensors, places, shapes, optional=unclear)
    problems += [f"{name} has values that are not finite" for name, value in tensors if not np.isfinite(value).all()]
    problems += [f"it has {len(found[ours])} layers called {' or '.join(names[ours])}" for ours in unclear]
    if problems:
        raise InputError(
            f"{file} does not hold the authors' network. Name one of their released files.{listing(problems)}"
        )
    return unflatten_dict(values)


def reflected(variables: Variables) -> Variables:
    """Change the output y to 100 - y, since every model in jiqa rises with quality."""
    last = variables["params"][OUTPUT_LAYER]
    return {"params": variables["params"] | {OUTPUT_LAYER: {"kernel": -last["kernel"], "bias": 100 - last["bias"]}}}


def word_in_name(file: Path, words: Sequence[str]) -> str:
    """The one of them that the file's name has, if it has just one."""
    found = [word for word in words if word in file.name.casefold()]
    return found[0] if len(found) == 1 else ""
