"""Pretrained kernels at the scale that published learning rates were set for.

Batch norm undoes the scale of the kernel before it, so a checkpoint may have any. It still sets the pace of learning:
ten times the scale slows Adam by ten, and SGD by a hundred.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from jiqa.ops.normalisation import BATCH_NORM_EPSILON


def with_rescaled_kernels(variables: Mapping[str, Any]) -> dict[str, Any]:
    """The same function, in which each kernel that a batch norm follows has He's mean square, 2 / fan-in."""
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
