"""A learned model as ONNX. jax2onnx converts the network, and the views and their pooling go around it."""

from typing import Any

import jax
import jax2onnx
import numpy as np
import onnx
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from jiqa.images.policy import CropPolicy
from jiqa.ops.platforms import plain_forms
from jiqa.scoring.built_in import MetricBackend
from jiqa.scoring.learned import ModelBackend
from jiqa.scoring.model import Model
from jiqa.scoring.onnx_graph import Graph, Value
from jiqa.scoring.onnx_views import OnnxViews
from jiqa.scoring.scorer import Scorer
from jiqa.support.errors import InputError
from jiqa.support.version import __version__

_OPSET, _IR_VERSION = 21, 10
_INPUTS = ("images", "references")
_OF_CROPS = ("crop_scores", "crop_weights")


def to_onnx(scorer: Scorer, size: tuple[int, int] | None) -> onnx.ModelProto:
    if isinstance(scorer.backend, MetricBackend) and scorer.backend.row.has_network:
        raise InputError(f"{scorer.name} cannot be exported. Export a model that was trained on ratings or rankings.")
    if not isinstance(scorer.backend, ModelBackend) or scorer.backend.model.network().is_fitted:
        raise InputError(
            f"{scorer.name} cannot be exported: it is a classical metric, whose filters and statistics are built anew "
            "for each size of image and have no network to convert. Export a learned model."
        )
    model, least, inputs = scorer.backend.model, scorer.smallest_side, _INPUTS[: 1 + scorer.needs_reference]
    if size and min(size) < least:
        raise InputError(f"--size {size[0]}x{size[1]} is smaller than the {least}x{least} that {scorer.name} needs.")
    if model.policy.placement == "whole" and not model.policy.size:
        raise InputError(
            f"{scorer.name} cannot be exported: its network takes whole images of any size. Export a model whose "
            "policy has crops or a size."
        )
    view_size = model.policy.size or model.network().input_size(model.crop)
    network = _network(model, inputs, view_size)

    graph = Graph()
    pictures = [Value(graph, name, np.dtype(np.uint8)) for name in inputs]
    shape = _checked_shape(pictures[0], least)
    for picture in pictures:
        views = model.policy.views(graph.node("Reshape", picture, shape), model.crop, OnnxViews(graph))
        graph.name(views.reshape(-1, *view_size, 3), f"{picture.name}_crops")
    graph.nodes += network.graph.node
    of_crops = [Value(graph, name, np.dtype(np.float32)).reshape(pictures[0].length(0), -1) for name in _OF_CROPS]
    graph.name(_pooled(model.policy, *of_crops), "scores")

    sides = size or ("height", "width")
    declared = [
        onnx.helper.make_tensor_value_info(name, onnx.TensorProto.UINT8, ["batch", *sides, 3]) for name in inputs
    ]
    scores = onnx.helper.make_tensor_value_info("scores", onnx.TensorProto.FLOAT, ["batch"])
    exported = onnx.helper.make_model(
        onnx.helper.make_graph(graph.nodes, "jiqa", declared, [scores], network.graph.initializer),
        opset_imports=network.opset_import,
        functions=network.functions,
        ir_version=_IR_VERSION,
        producer_name="jiqa",
        producer_version=__version__,
        doc_string=f"Scores of RGB images of at least {least}x{least}: 0 to 100, higher is better.",
    )
    onnx.checker.check_model(exported)
    return exported


def _checked_shape(images: Value, least: int) -> Any:
    """ONNX has no assertion, so a small image is refused by an index that is out of bounds, in a node that says why."""
    graph = images.graph
    shortfall = graph.maximum(least - graph.minimum(images.length(1), images.length(2)), 0)
    only_shape = graph.node("Shape", images, dtype=np.int64).reshape(1, 4)
    return graph.node("Gather", only_shape, shortfall, label=f"the_image_must_be_at_least_{least}x{least}")


def _pooled(policy: CropPolicy, scores: Value, weights: Value) -> Any:
    """Each image's score from `[batch, views]`, with the shares that `policy.shares_of_best` gives."""
    graph = scores.graph
    count = scores.length(1)
    if policy.overview:
        is_overview = ((graph.arange(count) + 1) // count).astype(np.float32)
        share = (count - 1).astype(np.float32) * (policy.overview / (1 - policy.overview))
        weights = weights * (1 - is_overview + is_overview * share)
    if policy.best < 1:
        kept = graph.maximum((count * policy.best + 0.5).astype(np.int64), 1)
        scores, places = graph.top_k(scores, kept)
        weights = graph.node("GatherElements", weights, places, axis=1)
    return (scores * weights).sum(1) / weights.sum(1)


def _network(model: Model, inputs: tuple[str, ...], size: tuple[int, ...]) -> onnx.ModelProto:
    """From NAME_crops to crop_scores, from 0 to 100, and crop_weights."""

    def score_crops(*crops: Array) -> tuple[Array, Array]:
        outputs = model.network().apply(model.variables, *crops)
        return model.reported(model.readout.score(outputs)), model.readout.weight(outputs)

    shapes = [jax.ShapeDtypeStruct((*jax.export.symbolic_shape("crops"), *size, 3), np.uint8)] * len(inputs)
    # Traced beforehand, since the converter swaps many of JAX's and Flax's functions for narrower ones of its own.
    with plain_forms(True):
        return jax2onnx.to_onnx(
            jaxpr_as_fun(jax.make_jaxpr(score_crops)(*shapes)),
            shapes,
            opset=_OPSET,
            input_names=[f"{name}_crops" for name in inputs],
            output_names=list(_OF_CROPS),
        )
