"""Import of torchvision-layout weights, from a file or from the Hugging Face hub."""

import logging
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from jiqa.models.imagenet import torchvision_weights
from jiqa.models.network import LEFT_OUT, OUTPUT_LAYER, Network
from jiqa.models.own import OwnNetwork
from jiqa.models.weights.files import locate, names_in, read_weights
from jiqa.support.errors import InputError, listing

log = logging.getLogger(__name__)

_TIMM_VGG_NAMES = {"pre_logits.fc1": "classifier.0", "pre_logits.fc2": "classifier.3", "head.fc": "classifier.6"}
_TORCHVISION = "torchvision:"
_ONLY_FOR_PRETRAINING = {"num_batches_tracked", "mask_token"}
_TENSORS = {
    "weight": [("params", "kernel"), ("params", "scale"), ("params", "embedding")],
    "bias": [("params", "bias")],
    "running_mean": [("batch_stats", "mean")],
    "running_var": [("batch_stats", "var")],
}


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
    tensors = flatten_dict(dict(variables))
    unfilled = {path for path in tensors if path[1] not in network.own_layers}
    problems = []
    files = [_checkpoint(name) for name in names_in(str(weights))]
    for name, value in chain.from_iterable(read_weights(file, network.reads).items() for file in files):
        layer, _, kind = name.rpartition(".")
        place = places.get(_TIMM_VGG_NAMES.get(layer, layer), ())
        if kind in _ONLY_FOR_PRETRAINING or place == LEFT_OUT:
            continue
        candidates = [(collection, *place, leaf) for collection, leaf in _TENSORS.get(kind, [("params", kind)])]
        path = next((path for path in candidates if path in tensors), None)
        if path is None:
            problems.append(f"{name} has no place in the network")
            continue
        unfilled.discard(path)
        value = value if path[-1] == "embedding" else _to_flax_layout(value, tensors[path].ndim)
        if value.shape == tensors[path].shape:
            tensors[path] = jnp.asarray(value, jnp.float32)
        elif OUTPUT_LAYER not in path:
            problems.append(f"{name} gives shape {value.shape}, where the network has {tensors[path].shape}")
    problems += [f"nothing for {'/'.join(path)}" for path in sorted(unfilled)]
    if problems:
        raise InputError(
            f"{weights} does not hold torchvision-layout weights for {type(network).__name__}. "
            f"Name weights of this network.{listing(problems)}"
        )
    return unflatten_dict(tensors)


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


def _to_flax_layout(value: np.ndarray, rank: int) -> np.ndarray:
    if rank == 2:  # timm stores VGG's dense layers as convolutions
        return value.reshape(len(value), -1).T
    return value.transpose(2, 3, 1, 0) if value.ndim == 4 else value
