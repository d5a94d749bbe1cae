"""Every form of convolution on a CPU, and the max pooling after it."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from jax import lax

from jiqa.ops import Pool, conv, depthwise_conv, max_pool, pooled_conv
from jiqa.ops.cpu import winograd
from jiqa.ops.cpu.prepared_convolution import prepare, prepared_conv
from jiqa.ops.platforms import plain_forms


def value_and_gradients(function, *arrays):
    @jax.jit
    def run(*arrays):
        y, pull_back = jax.vjp(function, *arrays)
        return y, *pull_back(jnp.cos(jnp.arange(y.size)).reshape(y.shape).astype(y.dtype))

    return [np.asarray(result, np.float32) for result in run(*arrays)]


@pytest.mark.parametrize(
    ("shape", "side", "stride", "padding", "outputs", "dtype", "is_winograd"),
    [
        ((2, 9, 11, 3), 3, 1, 0, 8, "float32", False),
        ((3, 16, 12, 32), 3, 1, 1, 32, "float32", True),
        ((4, 13, 15, 40), 3, 1, 0, 33, "float32", True),
        ((3, 16, 12, 32), 3, 1, 1, 32, "bfloat16", True),
        ((32, 4, 4, 32), 3, 1, 1, 32, "float32", True),
        ((32, 2, 2, 8), 3, 1, 1, 6, "float32", False),
        ((32, 2, 3, 8), 3, 2, 1, 6, "bfloat16", False),
        ((2, 10, 10, 3), 3, 1, 0, 8, "bfloat16", False),
        ((2, 10, 10, 9), 3, 1, 0, 70, "bfloat16", False),
        ((2, 14, 15, 5), 3, 2, 1, 6, "float32", False),
        ((2, 14, 15, 5), 1, 1, 0, 6, "float32", False),
        ((2, 14, 15, 5), 1, 2, 0, 6, "float32", False),
        ((2, 14, 15, 5), 2, 3, 0, 6, "float32", False),
        ((2, 12, 12, 4), 5, 1, 2, 3, "float32", False),
        ((1, 21, 20, 3), 7, 2, 3, 4, "float32", False),
        ((1, 37, 34, 3), 11, 4, 2, 4, "float32", False),
    ],
)
def test_every_form_of_convolution_matches_lax(shape, side, stride, padding, outputs, dtype, is_winograd):
    rng = np.random.default_rng(0)
    x, kernel = (jnp.asarray(rng.normal(size=s), dtype) for s in (shape, (side, side, shape[-1], outputs)))
    assert winograd.is_faster_than_im2col(x, kernel, stride, padding) == is_winograd

    def native(x, kernel):
        layout = ("NHWC", "HWIO", "NHWC")
        return lax.conv_general_dilated(x, kernel, (stride,) * 2, [(padding,) * 2] * 2, dimension_numbers=layout)

    ours = value_and_gradients(lambda x, kernel: conv(x, kernel, stride=stride, padding=padding), x, kernel)
    for result, expected in zip(ours, value_and_gradients(native, jnp.float32(x), jnp.float32(kernel)), strict=True):
        np.testing.assert_allclose(result, expected, atol=(1e-5 if dtype == "float32" else 2e-2) * abs(expected).max())


@pytest.mark.parametrize(
    ("size", "side", "stride", "dtype", "is_plain"),
    [
        ((7, 8), 3, 1, "float32", False),
        ((7, 8), 5, 2, "float32", False),
        ((2, 1), 5, 1, "float32", False),
        ((7, 8), 3, 2, "bfloat16", False),
        ((7, 8), 5, 2, "float32", True),
    ],
)
def test_a_depthwise_convolution_is_a_full_one_with_a_diagonal_kernel(size, side, stride, dtype, is_plain):
    rng = np.random.default_rng(0)
    x, kernel = (jnp.asarray(rng.normal(size=shape), dtype) for shape in ((2, *size, 6), (side, side, 1, 6)))

    def full(x, kernel):
        diagonal = kernel * np.eye(6, dtype=np.float32)[None, None]
        layout = ("NHWC", "HWIO", "NHWC")
        return lax.conv_general_dilated(x, diagonal, (stride,) * 2, [(side // 2,) * 2] * 2, dimension_numbers=layout)

    with plain_forms(is_plain):
        ours = value_and_gradients(partial(depthwise_conv, stride=stride), x, kernel)
    for result, expected in zip(ours, value_and_gradients(full, jnp.float32(x), jnp.float32(kernel)), strict=True):
        np.testing.assert_allclose(result, expected, atol=(1e-5 if dtype == "float32" else 2e-2) * abs(expected).max())


@pytest.mark.parametrize("is_intel", [True, False])
def test_winograd_matches_lax_on_either_cpu_with_a_spare_tile_and_a_wide_kernel(monkeypatch, is_intel):
    monkeypatch.setattr(winograd, "has_intel_cpu", lambda: is_intel)
    rng = np.random.default_rng(0)
    x, kernel = (jnp.float32(rng.normal(size=shape)) for shape in [(4, 16, 15, 8), (3, 3, 8, 192)])

    def native(x, kernel):
        return lax.conv_general_dilated(x, kernel, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC"))

    ours = value_and_gradients(lambda x, kernel: winograd.convolve(x, winograd.transformed(kernel), 3, 1), x, kernel)
    for result, expected in zip(ours, value_and_gradients(native, x, kernel), strict=True):
        np.testing.assert_allclose(result, expected, atol=1e-5 * abs(expected).max())


def test_convolution_works_under_vmap():
    rng = np.random.default_rng(0)
    x, kernel = jnp.float32(rng.normal(size=(2, 2, 16, 16, 32))), jnp.float32(rng.normal(size=(3, 3, 32, 32)))
    gradient = jax.grad(lambda x: (conv(x, kernel, padding=1) ** 2).mean())
    np.testing.assert_allclose(jax.vmap(gradient)(x), [gradient(part) for part in x], atol=1e-5)


@pytest.mark.parametrize(
    ("side", "stride", "padding", "round_up"), [(2, 2, 0, False), (3, 2, 0, False), (3, 2, 1, False), (4, 4, 0, True)]
)
def test_pooling_matches_pytorch_also_on_ties(side, stride, padding, round_up):
    x = np.random.default_rng(0).integers(-3, 1, size=(2, 13, 10, 3)).astype(np.float32)
    y, gradient = value_and_gradients(lambda x: max_pool(x, side, stride=stride, padding=padding, round_up=round_up), x)
    theirs = torch.tensor(x, requires_grad=True)
    expected = torch.max_pool2d(theirs.permute(0, 3, 1, 2), side, stride, padding, 1, round_up).permute(0, 2, 3, 1)
    expected.backward(torch.cos(torch.arange(y.size)).reshape(y.shape))
    np.testing.assert_array_equal(y, expected.detach())
    np.testing.assert_allclose(gradient, theirs.grad, atol=1e-5)


def count_of_parts(layer, *arrays):
    loop = re.search(r"length=(\d+)", str(jax.make_jaxpr(layer)(*arrays)))
    return int(loop[1]) if loop else 1


@pytest.mark.parametrize(
    ("shape", "padding", "cores", "parts"),
    [
        ((6, 32, 32, 32), 1, 1, 2),
        ((9, 32, 32, 32), 1, 2, 1),  # too large for constant indices
        ((4, 15, 19, 32), 0, 1, 1),  # the last row and column of outputs are in no window, and need no tile
        ((3, 12, 13, 32), 2, 1, 1),  # the last tiles are half empty
    ],
)
def test_pooling_winograds_tiles_matches_pytorch(shape, padding, cores, parts, set_profile):
    set_profile(cores_per_device=cores)
    rng = np.random.default_rng(1)
    x, kernel = (np.float32(rng.normal(size=size)) for size in (shape, (3, 3, 32, 33)))
    layer = partial(pooled_conv, pool=Pool(2, 2), stride=1, padding=padding)
    assert winograd.is_faster_than_im2col(x, kernel, 1, padding)
    assert count_of_parts(layer, x, kernel) == parts

    images, weights = (torch.tensor(array, requires_grad=True) for array in (x, kernel))
    outputs = torch.conv2d(images.permute(0, 3, 1, 2), weights.permute(3, 2, 0, 1), padding=padding)
    y = torch.max_pool2d(outputs, 2).permute(0, 2, 3, 1)
    y.backward(torch.cos(torch.arange(y.numel())).reshape(y.shape))
    for result, expected in zip(value_and_gradients(layer, x, kernel), (y, images.grad, weights.grad), strict=True):
        np.testing.assert_allclose(result, expected.detach(), atol=1e-5 * expected.abs().max().item())


@pytest.mark.parametrize("count", [6, 7])
def test_a_first_layer_in_parts_is_the_whole_layer(count, set_profile):
    set_profile(cores_per_device=1, cached_values_per_core=4 * 13 * 10 * 27)  # room for four images
    rng, pool = np.random.default_rng(0), Pool(4, 4, round_up=True)
    arrays = [jnp.float32(rng.normal(size=shape)) for shape in ((count, 13, 10, 3), (3, 3, 3, 5))]
    layer = partial(pooled_conv, pool=pool, stride=1, padding=0)
    assert count_of_parts(layer, *arrays) == {6: 2, 7: 7}[count]
    in_parts = value_and_gradients(layer, *arrays)
    whole = value_and_gradients(lambda x, k: max_pool(conv(x, k), 4, stride=4, round_up=True), *arrays)
    for result, expected in zip(in_parts, whole, strict=True):
        np.testing.assert_allclose(result, expected, atol=1e-4)


@pytest.mark.parametrize(("side", "stride", "padding"), [(3, 1, 1), (5, 1, 2), (11, 4, 2)])
@pytest.mark.parametrize("tile", [2, 4])
def test_a_prepared_kernel_gives_the_native_convolution_and_its_gradients(side, stride, padding, tile):
    generator = np.random.default_rng(0)
    x, kernel = (np.float32(generator.normal(size=shape)) for shape in [(2, 22, 17, 3), (side, side, 3, 4)])

    def ours(x, kernel):
        prepared = prepare(kernel, stride, tile, for_gradients=True)
        return prepared_conv(x, kernel, prepared, stride=stride, padding=padding)

    def native(x, kernel):
        edges = [(padding, padding)] * 2
        return jax.lax.conv_general_dilated(
            x, kernel, (stride, stride), edges, dimension_numbers=("NHWC", "HWIO", "NHWC")
        )

    def with_gradients(function):
        y, pull_back = jax.vjp(function, x, kernel)
        return y, *pull_back(np.float32(np.cos(np.arange(y.size))).reshape(y.shape))

    for found, expected in zip(jax.jit(lambda: with_gradients(ours))(), with_gradients(native), strict=True):
        np.testing.assert_allclose(found, expected, atol=3e-5 * np.abs(expected).max())
