import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import rax
from hypothesis import given
from hypothesis import strategies as st

from jiqa.losses import pairwise_hinge
from jiqa.models import Shallow
from tests.samples import photo


def by_loop(scores, quality, margin, where):
    value, gradient = 0.0, np.zeros(len(scores))
    for i, j in itertools.permutations(range(len(scores)), 2):
        if where[i] and where[j] and quality[i] > quality[j] and scores[i] - scores[j] < margin:
            value += margin - (scores[i] - scores[j])
            gradient[i] -= 1
            gradient[j] += 1
    return value, gradient


def block(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=7).astype(np.float32), rng.integers(4, size=7), rng.random(7) < 0.8


@given(st.integers(0, 10**6), st.sampled_from([0.0, 1.0, 10.0]))
def test_value_and_gradient_match_a_loop_over_pairs(seed, margin):
    scores, quality, where = block(seed)
    value, gradient = jax.value_and_grad(pairwise_hinge)(scores, quality, margin, where)
    expected, expected_gradient = by_loop(scores, quality, margin, where)
    assert value == pytest.approx(expected, rel=1e-5)
    np.testing.assert_array_equal(gradient, expected_gradient)


@given(st.integers(0, 10**6))
def test_value_and_gradient_match_rax(seed):
    scores, quality, where = block(seed)
    with jax.numpy_rank_promotion("allow"):
        expected = jax.value_and_grad(rax.pairwise_hinge_loss)(scores, quality * 1.0, where=where, reduce_fn=jnp.sum)
    ours = jax.value_and_grad(pairwise_hinge)(scores, quality, where=where)
    np.testing.assert_allclose(np.append(*ours), np.append(*expected), rtol=1e-5)


def test_one_pass_equals_a_siamese_pass_for_each_pair():
    images, quality = np.stack([photo(48, 48, number) for number in range(5)]), np.array([3, 2, 2, 1, 0])
    where = np.array([True, True, True, False, True])
    network = Shallow()
    variables = jax.jit(network.init)(jax.random.key(0), images)

    @jax.jit
    @jax.value_and_grad
    def siamese(variables, better, worse):
        return jax.nn.relu(2 - (network.apply(variables, better) - network.apply(variables, worse)))[0]

    pairs = [(i, j) for i in range(5) for j in range(5) if quality[i] > quality[j] and where[i] and where[j]]
    expected = jax.tree.map(lambda *terms: sum(terms), *(siamese(variables, images[i], images[j]) for i, j in pairs))
    ours = jax.jit(jax.value_and_grad(lambda v: pairwise_hinge(network.apply(v, images)[:, 0], quality, 2, where)))
    assert expected[0] > 0
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), ours(variables), expected)


@pytest.mark.cpu_only
def test_leading_axes_are_blocks_under_jit_vmap_and_pmap():
    scores, quality, where = (np.reshape(part, (2, 3, 7)) for part in zip(*map(block, range(6)), strict=True))
    expected = np.reshape([by_loop(s, q, 1, w)[0] for s, q, w in map(block, range(6))], (2, 3))
    for transform in (jax.jit, jax.vmap, jax.pmap):
        loss = transform(lambda s, q, w: pairwise_hinge(s, q, where=w))
        np.testing.assert_allclose(loss(scores, quality, where), expected, rtol=1e-5)


def test_a_masked_nan_reaches_neither_value_nor_gradient():
    arguments = jnp.array([0.0, jnp.nan, 0.5]), jnp.array([2, 1, 0]), 1.0, jnp.array([True, False, True])
    value, gradient = jax.value_and_grad(pairwise_hinge)(*arguments)
    assert value == 1.5
    np.testing.assert_array_equal(gradient, [-1, 0, 1])


def test_half_precision_does_not_overflow():
    assert pairwise_hinge(jnp.float16([-60000, 60000]), jnp.array([1, 0])) == 120001


def test_shapes_never_broadcast():
    with pytest.raises(ValueError, match="one shape"):
        pairwise_hinge(jnp.zeros((4, 1)), jnp.zeros(4))
