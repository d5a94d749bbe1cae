"""What the importers share: from another framework's layers to a network's variables."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jiqa.models import Network
from jiqa.models.architecture import Preprocessing
from jiqa.models.network import EIGHT_BIT_STEP, OUTPUT_LAYER
from jiqa.models.variables import Variables, variable_shapes
from jiqa.support.errors import InputError, listing

RAW_VALUES = Preprocessing(mean=(0.0, 0.0, 0.0), std=EIGHT_BIT_STEP)


class Layer(NamedTuple):
    """A layer's weights, in the layout of Caffe and Chainer."""

    weight: np.ndarray  # [out, in, height, width] or [out, in]
    bias: np.ndarray


def as_variables(
    file: Path, layers: Mapping[str, Layer], names: Mapping[str, Sequence[str]], network: Network, crop: int
) -> Variables:
    """`names` has, for each of the network's layers, those that it may go by in the file."""
    params = {}
    problems = []
    for ours, shapes in variable_shapes(network, crop)["params"].items():
        if len(found := [name for name in names[ours] if name in layers]) != 1:
            problems.append(f"it has {len(found)} layers called {' or '.join(names[ours])}")
            continue
        weight, bias = layers[found[0]]
        *window, inputs, outputs = shapes["kernel"].shape
        wanted = (outputs, inputs, *window)
        if np.squeeze(weight).shape != tuple(side for side in wanted if side > 1) or bias.size != outputs:
            problems.append(f"{found[0]} has shape {weight.shape}, and not {wanted}")
        elif not (np.isfinite(weight).all() and np.isfinite(bias).all()):
            problems.append(f"{found[0]} has values that are not finite")
        else:
            kernel = np.moveaxis(weight.reshape(wanted), (0, 1), (-1, -2))
            params[ours] = {"kernel": np.asarray(kernel, np.float32), "bias": np.asarray(bias, np.float32).ravel()}
    if problems:
        raise InputError(
            f"{file} does not hold the authors' network. Name one of their released files.{listing(problems)}"
        )
    return {"params": params}


def reflected(variables: Variables) -> Variables:
    """Change the output y to 100 - y, since every model in jiqa rises with quality."""
    last = variables["params"][OUTPUT_LAYER]
    return {"params": variables["params"] | {OUTPUT_LAYER: {"kernel": -last["kernel"], "bias": 100 - last["bias"]}}}


def word_in_name(file: Path, words: Sequence[str]) -> str:
    """The one of them that the file's name has, if it has just one."""
    found = [word for word in words if word in file.name.casefold()]
    return found[0] if len(found) == 1 else ""
