"""The losses of RRLRIQA, DIQaM, BSPIQA and PQR, each beside a NumPy version, and one battery over them all."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax, softmax

from jiqa import losses

KEY, ANCHORS = jax.random.key(0), np.array([0.1, 0.3, 0.5, 0.7, 0.9])
seeds = st.integers(0, 10**6)


def episode(scores, quality, gamma, order):
    """The chance of an order of picks, its surrogate loss, and that loss's gradient."""
    left, rewards, logs, slopes = list(range(len(scores))), [], [], []
    for pick in order:
        policy = np.zeros(len(scores))
        policy[left] = softmax(np.float64(scores)[left])
        rewards.append(float(quality[pick] == quality[left].max()))
        logs.append(np.log(policy[pick]))
        slopes.append(np.eye(len(scores))[pick] - policy)
        left.remove(pick)
    returns = np.array([sum(gamma**k * reward for k, reward in enumerate(rewards[t:])) for t in range(len(order))])
    return np.exp(sum(logs)), -returns @ logs, -returns @ slopes


def every_episode(scores, quality, gamma):
    orders = itertools.permutations(range(len(scores)))
    return map(np.array, zip(*(episode(scores, quality, gamma, order) for order in orders), strict=True))


@given(seeds, st.sampled_from([0.0, 0.6, 1.0]))
def test_a_sampled_episode_is_one_of_the_orders(seed, gamma):
    rng = np.random.default_rng(seed)
    scores, quality = rng.normal(size=4).astype(np.float32), rng.integers(3, size=4)
    value, gradient = jax.value_and_grad(losses.listwise_reinforce, 1)(jax.random.key(seed), scores, quality, gamma)
    _, values, gradients = every_episode(scores, quality, gamma)
    assert np.abs(np.c_[values, gradients] - np.r_[value, gradient]).max(axis=1).min() < 1e-5


@pytest.mark.parametrize("gamma", [0.0, 0.6, 1.0])
def test_the_mean_sampled_gradient_is_that_of_enumerating_every_order(gamma):
    scores, quality, count = np.float32([0.5, -1, 1.2, 0]), np.array([2, 3, 1, 3]), 100_000
    chances, _, gradients = every_episode(scores, quality, gamma)
    assert chances.sum() == pytest.approx(1)

    def total(lists):
        labels = np.tile(quality, (count, 1))
        return losses.listwise_reinforce(KEY, lists, labels, gamma).sum()

    sampled = np.float64(jax.grad(total)(np.tile(scores, (count, 1))))
    standard_error = sampled.std(axis=0) / np.sqrt(count)
    assert (np.abs(sampled.mean(axis=0) - chances @ gradients) < 4 * standard_error).all()
    assert standard_error.max() < np.abs(chances @ gradients).max() / 20


@given(seeds)
def test_the_patch_losses_match_numpy(seed):
    scores, weights = np.random.default_rng(seed).uniform(0.01, 100, (2, 8))
    assert losses.patch_absolute_error(scores, 40) == pytest.approx(np.abs(scores - 40).mean(), rel=1e-5)
    pooled = (scores * weights).sum() / weights.sum()
    assert losses.patch_absolute_error(scores, 40, weights) == pytest.approx(abs(pooled - 40), abs=1e-4)


@given(seeds)
def test_the_rank_loss_matches_numpy_and_ignores_ties(seed):
    outputs = np.random.default_rng(seed).normal(0, 3, (2, 2))
    first, second = -log_softmax(outputs[0] - outputs[1])
    found = losses.rank_cross_entropy(np.stack([outputs] * 3), np.array([[2, 1], [1, 2], [1, 1]]))
    np.testing.assert_allclose(found, [first, second, 0], atol=1e-5)


@given(seeds, st.sampled_from([1.0, 64.0, 512.0]))
def test_the_anchor_loss_matches_numpy(seed, beta):
    rng = np.random.default_rng(seed)
    logits, label = rng.normal(0, 3, 5), rng.random()
    expected = -softmax(-beta * (label - ANCHORS) ** 2) @ log_softmax(logits)
    assert losses.anchor_cross_entropy(logits, label, ANCHORS, beta) == pytest.approx(expected, rel=1e-4)


BATTERY = {  # of outputs [..., 4] and labels of the same shape
    "hinge": losses.pairwise_hinge,
    "listwise": lambda outputs, labels: losses.listwise_reinforce(KEY, outputs, labels, 0.5),
    "patches": lambda outputs, labels: losses.patch_absolute_error(outputs, labels[..., 0]),
    "weighted": lambda outputs, labels: losses.patch_absolute_error(outputs, labels[..., 0], labels),
    "rank": lambda outputs, labels: losses.rank_cross_entropy(
        outputs.reshape(*outputs.shape[:-1], 2, 2), labels[..., :2]
    ),
    "anchors": lambda outputs, labels: losses.anchor_cross_entropy(outputs, labels[..., 0], ANCHORS[:4]),
}


@pytest.mark.parametrize("name", BATTERY)
def test_extremes_half_precision_vmap_and_shapes(name):
    loss, labels = BATTERY[name], np.random.default_rng(0).random((3, 4))
    outputs = jnp.float16([[0, 0, 0, 0], [60000, -60000, -60000, 60000], [1, 2, 3, 4]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(outputs, labels)
    assert values.dtype == jnp.float32
    assert np.isfinite(np.c_[values, gradients]).all()
    assert loss(outputs, labels).shape == (3,)
    if name != "listwise":  # each list draws its own episode
        np.testing.assert_allclose(loss(outputs, labels), values, rtol=1e-6)
    with pytest.raises(ValueError, match="got"):
        loss(outputs, labels[:, None])
