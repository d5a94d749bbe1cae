"""A learned model as ONNX. jax2onnx converts the network, and `onnx_policy` has what goes around it."""

import jax
import jax2onnx
import numpy as np
import onnx
import onnx.parser
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from jiqa.ops.platforms import plain_forms
from jiqa.scoring.catalogue import PERCEPTUAL
from jiqa.scoring.learned import LearnedScorer
from jiqa.scoring.model import Model
from jiqa.scoring.onnx_policy import pooling, views
from jiqa.scoring.scorer import Scorer
from jiqa.support.errors import InputError
from jiqa.support.version import __version__

_OPSET, _IR_VERSION = 21, 10
_INPUTS = ("images", "references")


def to_onnx(scorer: Scorer, size: tuple[int, int] | None) -> onnx.ModelProto:
    if scorer.name.partition(":")[0] in PERCEPTUAL:
        raise InputError(f"{scorer.name} cannot be exported. Export a model that was trained on ratings or rankings.")
    if not isinstance(scorer, LearnedScorer) or scorer.model.network().is_fitted:
        raise InputError(
            f"{scorer.name} cannot be exported: it is a classical metric, whose filters and statistics are built anew "
            "for each size of image and have no network to convert. Export a learned model."
        )
    side, least, inputs = scorer.model.crop, scorer.smallest_side, _INPUTS[: 1 + scorer.needs_reference]
    if size and min(size) < least:
        raise InputError(f"--size {size[0]}x{size[1]} is smaller than the {least}x{least} that {scorer.name} needs.")
    policy, (height, width) = scorer.model.policy, size or ("height", "width")
    declared = ", ".join(f"uint8[batch, {height}, {width}, 3] {name}" for name in inputs)
    before = onnx.parser.parse_graph(f"jiqa ({declared}) => (float[batch] scores) {{ {views(policy, side, inputs)} }}")
    network = _network(scorer.model, inputs, policy.size or scorer.model.network().input_size(side))
    after = onnx.parser.parse_graph(f"pooling () => () {{ {pooling(policy)} }}")
    nodes = [*before.node, *network.graph.node, *after.node]
    graph = onnx.helper.make_graph(nodes, "jiqa", before.input, before.output, network.graph.initializer)
    model = onnx.helper.make_model(
        graph,
        opset_imports=network.opset_import,
        functions=network.functions,
        ir_version=_IR_VERSION,
        producer_name="jiqa",
        producer_version=__version__,
        doc_string=f"Scores of RGB images of at least {least}x{least}: 0 to 100, higher is better.",
    )
    onnx.checker.check_model(model)
    return model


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
            output_names=["crop_scores", "crop_weights"],
        )
