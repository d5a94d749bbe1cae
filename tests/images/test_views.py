"""The three back ends give the same views of a policy."""

import jax
import numpy as np
import onnx
import onnxruntime
import pytest

from jiqa.images.policy import CropPolicy
from jiqa.images.views import JAX_VIEWS
from jiqa.scoring.onnx_graph import Graph, Value
from jiqa.scoring.onnx_views import OnnxViews
from tests.samples import photo

SIDE = 16
NAMES = ("images", "views")
POLICIES = {
    "r2": CropPolicy(7),
    "grid": CropPolicy(placement="grid", stride=11),
    "whole": CropPolicy(placement="whole", size=(20, 24)),
    "tiles": CropPolicy(9, "tiles", overview=0.3),
    "sheet": CropPolicy(placement="sheet"),
}


def session_of(policy):
    graph = Graph()
    graph.name(policy.views(Value(graph, "images", np.dtype(np.uint8)), SIDE, OnnxViews(graph)), "views")
    images, views = (onnx.helper.make_tensor_value_info(name, onnx.TensorProto.UINT8, None) for name in NAMES)
    whole = onnx.helper.make_graph(graph.nodes, "views", [images], [views])
    model = onnx.helper.make_model(whole, opset_imports=[onnx.helper.make_opsetid("", 21)], ir_version=10)
    return onnxruntime.InferenceSession(model.SerializeToString())


@pytest.mark.parametrize("policy", POLICIES.values(), ids=POLICIES)
def test_one_onnx_graph_gives_numpys_views_at_any_size(policy):
    session = session_of(policy)
    rng = np.random.default_rng(0)
    least = policy.smallest_side(SIDE)
    sizes = [(least, least), (least, 70), *rng.integers(least, 90, (8, 2))]
    if policy.placement == "sheet":
        sizes.append((2003, 2110))  # which is first averaged over boxes
    for size in sizes:
        images = rng.integers(256, size=(1 if min(size) > 90 else 2, *size, 3), dtype=np.uint8)
        [views] = session.run(None, {"images": images})
        expected = [policy.views(image, SIDE) for image in images]
        assert views.shape == np.shape(expected)
        # ONNX's bicubic filter rounds differently from Pillow's. All else is the same to the bit.
        np.testing.assert_allclose(np.int16(views), expected, rtol=0, atol=2 if policy.placement == "sheet" else 0)


@pytest.mark.parametrize("policy", POLICIES.values(), ids=POLICIES)
def test_jax_gives_numpys_views(policy):
    image = np.float32(photo(max(policy.smallest_side(SIDE), 9), 61) / 255)
    views = jax.jit(lambda images: policy.views(images, SIDE, JAX_VIEWS))(image[None])
    np.testing.assert_allclose(views[0], policy.views(image, SIDE), atol=1e-4)
