"""The gradient of RRLRIQA's episodes as jiqa takes it, beside a Python loop over the picks, in JAX and in PyTorch.

The loops take all episodes at once. For the check they are handed our random draws, so that they pick as we do; when
timed, every contender makes its own.
"""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import Options, Row, compare, compiled
from jiqa.losses import listwise_reinforce

CASES = {"10 lists of 10": (10, 10), "80 lists of 50": (80, 50)}


def looped(scores: jax.Array, quality: jax.Array, noise: jax.Array) -> jax.Array:
    left, total = jnp.ones(scores.shape, bool), jnp.zeros(())
    for step_noise in noise:
        log_policy = jax.nn.log_softmax(jnp.where(left, scores, -jnp.inf))
        picked = jax.nn.one_hot(jnp.argmax(log_policy + step_noise, axis=-1), scores.shape[-1], dtype=bool)
        best = quality == jnp.max(quality, axis=-1, where=left, initial=-jnp.inf, keepdims=True)
        total, left = total - jnp.sum(log_policy, where=picked & best), left & ~picked
    return total


def looped_gradient(scores: jax.Array, quality: jax.Array, key: jax.Array) -> jax.Array:
    return jax.grad(looped)(scores, quality, jax.random.gumbel(key, (scores.shape[1], *scores.shape)))


def _in_torch(expected: jax.Array, *arrays: Any) -> Callable[[], Any]:
    import torch

    from benchmarks.torch_peer import peer_device
    from benchmarks.torch_steps import listwise

    scores, quality, noise = (torch.tensor(np.asarray(array), device=peer_device()) for array in arrays)

    def gradient(noise: torch.Tensor) -> torch.Tensor:
        return torch.autograd.grad(listwise(scores.requires_grad_(), quality, noise).sum(), scores)[0].cpu()

    np.testing.assert_allclose(gradient(noise), expected, atol=1e-4)
    return lambda: gradient(-(-torch.rand_like(noise).log()).log())


def gumbel_draws(keys: jax.Array, length: int) -> jax.Array:
    """[picks, lists, length]: what `listwise_reinforce` adds to the log-policy, given each list's key."""
    draws = jax.vmap(lambda key: jax.vmap(partial(jax.random.gumbel, shape=(length,)))(jax.random.split(key, length)))
    return draws(keys).swapaxes(0, 1)


def run(case: str, options: Options) -> Iterator[Row]:
    if not (has_torch := importlib.util.find_spec("torch")):
        yield {"peer": "torch"}
    key, (lists, length) = jax.random.key(0), CASES[case]
    scores, quality = jax.random.normal(jax.random.key(1), (2, lists, length))
    arrays = scores, quality, gumbel_draws(jax.random.split(key, lists), length)
    gradient = jax.grad(lambda scores, quality, key: listwise_reinforce(key, scores, quality).sum())
    ours, costs = compiled(jax.jit(gradient), scores, quality, key)
    np.testing.assert_allclose(jax.grad(looped)(*arrays), expected := ours(scores, quality, key), atol=1e-4)
    unrolled, unrolled_costs = compiled(jax.jit(looped_gradient), scores, quality, key)
    loops = {"a JAX loop": looped_gradient, "a jitted JAX loop": unrolled}
    peers: dict[str, Callable[[], Any]] = {name: partial(loop, scores, quality, key) for name, loop in loops.items()}
    peers |= {"a PyTorch loop": _in_torch(expected, *arrays)} if has_torch else {}
    for peer in peers.values():
        peer()
    for row in compare(partial(ours, scores, quality, key), peers, 10 * options.rounds):
        note = f"compiles in {costs['compile_seconds']:.1f} s, against {unrolled_costs['compile_seconds']:.1f}"
        yield {"case": case, "dtype": "float32", **costs, **row, "note": note * ("jitted" in row["peer"])}
