"""Starts a network from published weights, in a file or on the Hugging Face hub."""

import logging
import math
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from jiqa.models.network import LEFT_OUT, OUTPUT_LAYER, Network
from jiqa.models.own import OwnNetwork
from jiqa.ops.normalisation import BATCH_NORM_EPSILON
from jiqa.support.errors import InputError, listing
from jiqa.support.weights.convert import convert
from jiqa.support.weights.files import locate, names_in, read_weights
from jiqa.support.weights.torchvision import torchvision_weights

log = logging.getLogger(__name__)

_TIMM_VGG_NAMES = {"pre_logits.fc1": "classifier.0", "pre_logits.fc2": "classifier.3", "head.fc": "classifier.6"}
_TORCHVISION = "torchvision:"
_ONLY_FOR_PRETRAINING = {"num_batches_tracked", "mask_token"}


def load_pretrained(network: Network, variables: Mapping[str, Any], weights: str | Path) -> dict[str, Any]:
    """Fill a network's variables from a checkpoint in torchvision's layout.

    Every tensor on either side must have a partner, except that a rank head keeps its values, and so does the output
    layer when its width differs. `TwoScale` takes only the layers that it shares with ResNet-18.

    Args:
        network: One of `jiqa.models`.
        variables: What its `init` returned.
        weights: A `.safetensors` or `.pth` file, a hub name (`OWNER/MODEL[@REVISION]`), `torchvision:alexnet` or
            `torchvision:vgg16`. Join several with ` + `.

    Returns:
        New variables of the same structure.

    Examples:
        >>> network = jiqa.models.ResNet18(outputs=1000)
        >>> shapes = jax.eval_shape(network.init, jax.random.key(0), jnp.zeros((64, 64, 3)))
        >>> variables = jiqa.models.load_pretrained(network, shapes, "timm/resnet18.a1_in1k")
        >>> variables["params"]["conv1"]["kernel"].shape
        (7, 7, 3, 64)
    """
    if isinstance(network, OwnNetwork):
        return _in_flax_layout(variables, weights)
    places = network.checkpoint_names()
    if not places:
        raise InputError(f"{weights}: {type(network).__name__} has no pretrained form. Set its weights to 'random'.")
    places = {**places, **{timm: places[name] for timm, name in _TIMM_VGG_NAMES.items() if name in places}}

    def is_used(name: str) -> bool:
        layer, _, kind = name.rpartition(".")
        return network.reads(name) and kind not in _ONLY_FOR_PRETRAINING and places.get(layer) != LEFT_OUT

    files = [_checkpoint(name) for name in names_in(str(weights))]
    tensors = chain.from_iterable(read_weights(file, is_used).items() for file in files)
    given = flatten_dict(dict(variables))
    shapes = {path: value.shape for path, value in given.items()}
    values, problems = convert(tensors, places, shapes, optional=network.own_layers, any_width=[OUTPUT_LAYER])
    if problems:
        raise InputError(
            f"{weights} does not hold torchvision-layout weights for {type(network).__name__}. "
            f"Name weights of this network.{listing(problems)}"
        )
    return unflatten_dict(given | {path: jnp.asarray(value) for path, value in values.items()})


def _checkpoint(weights: str) -> Path:
    if weights.startswith(_TORCHVISION):
        return torchvision_weights(weights.removeprefix(_TORCHVISION))
    return locate(weights)


def _in_flax_layout(variables: Mapping[str, Any], weights: str | Path) -> dict[str, Any]:
    """For a user's own network, the tensors go by their Flax paths, as in a saved model. Whole layers may be absent."""
    tensors = flatten_dict(dict(variables), sep="/")
    stored = read_weights(locate(str(weights)))
    problems = [f"{name} has no place in the network" for name in sorted(stored.keys() - tensors.keys())]
    problems += [
        f"{name} has shape {value.shape}, where the network has {tensors[name].shape}"
        for name, value in stored.items()
        if name in tensors and value.shape != tensors[name].shape
    ]
    if problems:
        raise InputError(
            f"{weights} does not fit this network. Name each tensor by its path, as in '{next(iter(tensors))}', or set "
            f"config.network.weights to 'random'.{listing(problems)}"
        )
    if absent := sorted({name.split("/")[1] for name in tensors.keys() - stored.keys()}):
        log.warning("%s does not fill %s, which start afresh.", weights, ", ".join(absent))
    filled = {name: jnp.asarray(value, tensors[name].dtype) for name, value in stored.items()}
    return unflatten_dict(tensors | filled, sep="/")


def with_rescaled_kernels(variables: Mapping[str, Any]) -> dict[str, Any]:
    """The same function, in which each kernel that a batch norm follows has He's mean square, 2 / fan-in.

    Batch norm undoes the scale of the kernel before it, so a checkpoint may have any. It still sets the pace of
    learning: ten times the scale slows Adam by ten, and SGD by a hundred.
    """
    tensors = {path: np.asarray(value) for path, value in flatten_dict(dict(variables)).items()}
    for *block, norm in [path[1:-1] for path in tensors if path[0] == "batch_stats" and path[-1] == "var"]:
        kernel, scale = ("params", *block, norm.replace("bn", "conv"), "kernel"), ("params", *block, norm, "scale")
        mean, variance = (("batch_stats", *block, norm, name) for name in ("mean", "var"))
        if not (mean_square := float(np.square(tensors[kernel]).mean())):
            continue
        factor = math.sqrt(2 / math.prod(tensors[kernel].shape[:-1]) / mean_square)
        # The epsilon does not scale with the variance, so the gain makes up for it.
        gain = np.sqrt((tensors[variance] + BATCH_NORM_EPSILON / factor**2) / (tensors[variance] + BATCH_NORM_EPSILON))
        for path, multiple in {kernel: factor, mean: factor, variance: factor**2, scale: gain}.items():
            tensors[path] = tensors[path] * multiple
    return unflatten_dict(tensors)
