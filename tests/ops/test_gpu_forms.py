"""What only a GPU would run, run here: against PyTorch, and against the plain way to the same result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.devices import agreement
from jiqa import models, ops
from jiqa.distortions import RECIPES
from jiqa.distortions.distortion import apply_pointwise
from jiqa.experiment.self_check import random_variables
from jiqa.models.layers import Training
from jiqa.models.resnet import Block
from jiqa.ops.platforms import plain_forms
from tests.samples import assert_close, photo


@pytest.fixture(scope="module", autouse=True)
def _gpu_forms():
    def for_cuda(*arrays, default, **forms):
        return forms.get("cuda", default)(*arrays)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jax.lax.platform_dependent", for_cuda)
        jax.clear_caches()
        yield
    jax.clear_caches()


@settings(max_examples=25)
@given(
    side=st.integers(2, 4),
    stride=st.integers(1, 4),
    padded=st.booleans(),
    height=st.integers(4, 11),
    width=st.integers(4, 11),
)
def test_pooling_matches_pytorch_also_on_ties(side, stride, padded, height, width):
    x = np.random.default_rng(0).integers(-3, 1, size=(2, height, width, 3)).astype(np.float32)
    padding, round_up = int(padded), not padded and stride <= side
    theirs = torch.tensor(x, requires_grad=True)
    expected = torch.max_pool2d(theirs.permute(0, 3, 1, 2), side, stride, padding, 1, round_up).permute(0, 2, 3, 1)
    weights = torch.arange(expected.numel()).cos().reshape(expected.shape)
    expected.backward(weights)
    y, pull_back = jax.vjp(lambda x: ops.max_pool(x, side, stride=stride, padding=padding, round_up=round_up), x)
    np.testing.assert_array_equal(y, expected.detach())
    np.testing.assert_allclose(pull_back(weights.numpy())[0], theirs.grad, atol=1e-5)


@pytest.mark.parametrize("case", ["rankiqa ranking", pytest.param("rankiqa regression", marks=pytest.mark.slow)])
def test_a_methods_loss_and_gradient_are_those_of_plain_operations(case):
    rows = list(agreement.run(case, None))
    assert [(row["check"], row["passed"]) for row in rows] == [("loss", True), ("gradient", True)], rows


def test_stored_statistics_in_the_kernel_give_the_same_outputs():
    network, rng = models.ResNet18(outputs=4), np.random.default_rng(0)
    variables = random_variables(network, 32)
    variables["batch_stats"] = jax.tree.map(lambda x: x + rng.random(x.shape, np.float32), variables["batch_stats"])
    folded = jax.jit(network.apply)(variables, photo(32, 32))
    with plain_forms(True):
        assert_close([folded], [jax.jit(network.apply)(variables, photo(32, 32))])


def test_a_bottleneck_trains_as_pytorchs_does_whatever_pads_its_batch():
    """Its two widening layers take their moments from their inputs."""
    rng = np.random.default_rng(0)
    x = rng.normal(1, 2, (4, 5, 6, 8)).astype(np.float32)
    weights = rng.normal(size=(3, 5, 6, 16)).astype(np.float32)
    block = Block(width=4, stride=1, bottleneck=True)
    variables = block.init(jax.random.key(0), x, None)
    params = jax.tree.map(lambda p: p + rng.normal(0, 0.1, p.shape).astype(np.float32), variables["params"])

    def loss(params, x):
        training = Training(mask=jnp.arange(4) < 3)
        y, updated = block.apply({**variables, "params": params}, x, training, mutable=["batch_stats"])
        return jnp.sum(y[:3] * weights), updated["batch_stats"]

    (of_params, of_x), statistics = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(params, x)

    tensors = jax.tree.map(lambda p: torch.tensor(np.array(p), requires_grad=True), params)
    running = jax.tree.map(lambda p: torch.tensor(np.array(p)), variables["batch_stats"])
    real = torch.tensor(x[:3], requires_grad=True)

    def layer(name, y):
        kernel, norm, stored = tensors[f"conv{name}"]["kernel"], tensors[f"bn{name}"], running[f"bn{name}"]
        y = torch.conv2d(y, kernel.permute(3, 2, 0, 1), padding=len(kernel) // 2)
        return torch.nn.functional.batch_norm(y, stored["mean"], stored["var"], norm["scale"], norm["bias"], True)

    planes = real.permute(0, 3, 1, 2)
    y = layer("3", layer("2", layer("1", planes).relu()).relu()) + layer("_shortcut", planes)
    y.relu().permute(0, 2, 3, 1).backward(torch.tensor(weights))
    expected = jax.tree.map(lambda p: p.grad.numpy(), tensors), real.grad.numpy(), jax.tree.map(np.asarray, running)
    assert_close([of_params, of_x[:3], statistics], expected)
    assert not of_x[3].any()


def test_all_images_at_once_get_the_noise_that_each_gets_alone():
    recipe = RECIPES["tid2013"]
    images = np.stack([photo(16, 16, number) for number in range(len(recipe))])
    kinds, levels = np.arange(len(recipe)), np.full(len(recipe), 2)
    keys = jax.random.split(jax.random.key(0), len(recipe))
    together = jax.jit(apply_pointwise, static_argnums=0)(recipe, images, kinds, levels, keys)
    for distortion, image, result, key in zip(recipe, images, together, keys, strict=True):
        alone = distortion(image, key, 2) if distortion.kind == "pointwise" else image
        np.testing.assert_allclose(np.int32(result), np.int32(alone), atol=1)


def test_a_bias_sums_its_gradient_in_float32():
    x = jnp.zeros((1001, 3, 2), jnp.bfloat16)
    gradient = jax.grad(lambda bias: ops.add_bias(x, bias).astype(jnp.float32).sum())(jnp.zeros(2))
    assert gradient.tolist() == [3003, 3003]  # bfloat16 has no number between 2992 and 3008
