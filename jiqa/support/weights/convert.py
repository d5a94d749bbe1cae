"""Converts tensors in PyTorch's layout, which is also Caffe's and Chainer's, to Flax variables."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

Place: TypeAlias = tuple[str, ...]  # a path among the variables
Shape: TypeAlias = tuple[int, ...]

_LEAVES = {
    "weight": [("params", "kernel"), ("params", "scale"), ("params", "embedding")],
    "running_mean": [("batch_stats", "mean")],
    "running_var": [("batch_stats", "var")],
}


class Converted(NamedTuple):
    values: dict[Place, np.ndarray]  # in float32
    problems: list[str]


def convert(
    tensors: Iterable[tuple[str, np.ndarray]],
    layers: Mapping[str, Place],
    shapes: Mapping[Place, Shape],
    *,
    optional: Collection[str] = (),
    any_width: Collection[str] = (),
) -> Converted:
    """Find each tensor's variable, and transpose it to fit. What has no partner, on either side, is a problem.

    Args:
        tensors: Each with its name, as in "features.0.weight".
        layers: Each layer's name in the file, and its path here, as in `{"features.0": ("conv1",)}`.
        shapes: Of the variables, by paths such as `("params", "conv1", "kernel")`.
        optional: The layers here that the file need not have.
        any_width: Those that are passed over if the file has them in another shape.
    """
    values = {}
    problems = []
    unfilled = {path for path in shapes if path[1] not in optional}
    for name, tensor in tensors:
        layer, _, kind = name.rpartition(".")
        leaves = _LEAVES.get(kind, [("params", kind)])
        candidates = [(collection, *layers.get(layer, ()), leaf) for collection, leaf in leaves]
        path = next((path for path in candidates if path in shapes), None)
        if path is None:
            problems.append(f"{name} has no place in the network")
            continue
        unfilled.discard(path)
        is_kernel = path[-1] == "kernel"
        shape = shapes[path]
        wanted = (shape[-1], shape[-2], *shape[:-2]) if is_kernel else shape
        if _fits(tensor, wanted):
            value = tensor.reshape(wanted).astype(np.float32, copy=False)
            values[path] = np.moveaxis(value, (0, 1), (-1, -2)) if is_kernel else value
        elif path[1] not in any_width:
            problems.append(f"{name} has shape {tensor.shape}, and not {wanted}")
    return Converted(values, problems + [f"nothing for {'/'.join(path)}" for path in sorted(unfilled)])


def _fits(tensor: np.ndarray, shape: Shape) -> bool:
    """Old Caffe gives every tensor four axes, and timm stores VGG's dense layers as convolutions."""
    if len(shape) == 2 and tensor.ndim == 4 and (len(tensor), tensor[:1].size) == shape:
        return True
    return tensor.squeeze().shape == tuple(side for side in shape if side > 1)
